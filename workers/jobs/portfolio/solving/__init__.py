"""From a `portfolio` model and settings to a stored scenario."""
