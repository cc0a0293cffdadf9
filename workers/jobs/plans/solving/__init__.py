"""From a `plans` model and settings to a stored scenario."""
