"""Fit the learned dynamics: a panel in, a stored model and its report out."""
