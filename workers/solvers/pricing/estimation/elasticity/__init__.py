"""The elasticity equation: log demand on log prices, past prices, the calendar and the user's columns."""
