"""From a panel to a stored `coupons` model."""
