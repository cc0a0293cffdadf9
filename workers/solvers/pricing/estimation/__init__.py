"""Learn how demand answers to price, and test the forecasts."""
