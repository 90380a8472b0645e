"""Exponential autoregression: dynamics that change smoothly with amplitude."""

from skid.expar._aitken import AitkenExpAR
from skid.expar._least_squares import ExpAR
from skid.expar._multi_innovation import MultiInnovationExpAR

__all__ = ["AitkenExpAR", "ExpAR", "MultiInnovationExpAR"]
