"""From a `coupons` model and settings to a stored scenario."""
