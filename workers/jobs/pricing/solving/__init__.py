"""From a `pricing` model and settings to a stored scenario."""
