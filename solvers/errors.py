"""Errors of the solver layer."""


class UnsupportedModel(ValueError):
    """The model holds something that cannot be translated or solved. The message says what."""


class SolverUnavailable(ValueError):
    """The solver is unknown or not installed. The message says how to get it."""
