"""Learn customers' habits from their usage, and test the forecasts."""
