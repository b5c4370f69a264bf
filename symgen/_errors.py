"""The two ways in which a solver says no."""


class ModelError(ValueError):
    """The model, its parameter values or an argument cannot be used; the message says how to mend it."""


class AccuracyError(ArithmeticError):
    """The accuracy asked for was not reached; the message says where and why."""
