"""The rules of scheduled runs, which the routes and the workers share."""
