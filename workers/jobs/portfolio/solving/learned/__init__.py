"""Solve a scenario under the learned dynamics."""
