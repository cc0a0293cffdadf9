"""Simulated inputs for the demo and the tutorial."""
