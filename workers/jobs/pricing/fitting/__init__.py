"""From a panel to a stored `pricing` model."""
