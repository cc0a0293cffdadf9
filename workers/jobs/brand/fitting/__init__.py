"""From a panel to a stored `brand` model."""
