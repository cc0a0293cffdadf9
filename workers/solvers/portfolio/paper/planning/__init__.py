"""Solve for every customer's effort, the mass spend and the price."""
