"""Solve for direct and mass spend under the learned dynamics."""
