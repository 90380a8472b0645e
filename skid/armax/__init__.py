"""ARMAX: linear models of a sequence, with coloured noise, fitted by prediction error."""

from skid.armax._armax import ARMAX
from skid.armax._auto import AutoARMAX

__all__ = ["ARMAX", "AutoARMAX"]
