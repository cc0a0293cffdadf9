"""The steps of a portfolio scenario's job."""
