"""The warning and the error that skid adds to those of scikit-learn."""

__all__ = ["DivergenceError", "IdentifiabilityWarning"]


class IdentifiabilityWarning(UserWarning):
    """The data do not determine some parameter. Predictions on similar data are still sound."""


class DivergenceError(ValueError, FloatingPointError):
    """A recursion or a simulation grew without bound."""
