"""Solve the brands' game over advertising and promotion, and follow where it leads."""
