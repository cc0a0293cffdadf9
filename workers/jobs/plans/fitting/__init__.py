"""From a panel to a stored `plans` model."""
