"""The error that solvers raise for the user to read."""


class SolverError(Exception):
    """The data or settings cannot support an answer. The message names the cause and the remedy."""
