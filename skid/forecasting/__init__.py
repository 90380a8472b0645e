"""sktime forecasters around skid's estimators."""

from skid.forecasting._armax import ARMAXForecaster
from skid.forecasting._lag import LagForecaster

__all__ = ["ARMAXForecaster", "LagForecaster"]
