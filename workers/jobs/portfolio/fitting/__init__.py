"""From a panel to a stored `portfolio` model."""
