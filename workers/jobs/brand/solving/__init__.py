"""From a `brand` model and settings to a stored scenario."""
