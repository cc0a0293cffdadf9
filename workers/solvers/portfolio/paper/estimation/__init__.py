"""Learn the portfolio model from a panel, a block of customers at a time."""
