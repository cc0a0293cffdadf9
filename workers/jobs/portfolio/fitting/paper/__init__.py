"""From a `customers` panel to a stored portfolio model."""
