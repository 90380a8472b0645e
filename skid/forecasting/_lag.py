"""Any regressor as a forecaster, through lags."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from copy import deepcopy
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from sklearn.base import clone

from skid._compiled import Floats
from skid._lags import (
    LAGS,
    Layout,
    complete_rows,
    depth,
    lag_layout,
    lag_names,
    lagged,
    too_few_rows,
)
from skid._rules import NONE, SEED, Rule, check_size, draw_seed, instance_with, integer, one_of
from skid._saving import public
from skid._tracking import last_step
from skid.expar import ExpAR
from skid.forecasting._base import StepForecaster
from skid.forecasting._lag_selection import choose_layout
from skid.forecasting._paths import fill_gaps, predict_ahead, simulate, spread_shocks
from skid.kernel._base import KernelRegressor

_N_RESIDUALS = 900


@public("skid.forecasting")
class LagForecaster(StepForecaster):
    """Forecast with a regressor on the lags of a series and of its inputs.

    Step 1 is the regressor's own prediction. Later steps are the mean of simulated paths, driven
    by the latest residuals, because iterating a nonlinear model without noise does not give its
    mean. Intervals and quantiles come from the same paths.

    Parameters
    ----------
    estimator : regressor, optional
        The one-step model. The default is `ExpAR(transition="auto", center="auto")`.
    lags : int, list of int or "auto", default="auto"
        The lags of the series. "auto" compares 1 to `max_lags` on the same rows: by `bic_` where
        the estimator has one, and otherwise by validation in time order.
    input_lags : int, default=1
        How many values of each input to use.
    delay : int, default=0
        The lag of the newest input value.
    n_paths : int, default=1000
        The number of paths. 0 iterates the model without noise, and gives no intervals.
    random_state : int, RandomState or Generator, optional
        Fixes the paths, and seeds an estimator whose own `random_state` is None.
    max_lags : int, default=12
        The most lags that "auto" tries. A short series gets fewer.

    Attributes
    ----------
    estimator_ : regressor
        The fitted model.
    lags_ : int or list of int
        The lags in use.

    Examples
    --------
    >>> from skid.datasets import load_sunspots
    >>> from skid.forecasting import LagForecaster
    >>> forecaster = LagForecaster(lags=2, random_state=0).fit(load_sunspots())
    >>> forecaster.predict_interval(fh=[1, 2, 3], coverage=0.9).shape
    (3, 2)
    """

    _tags: ClassVar[dict[str, Any]] = {
        "capability:random_state": True,
        "property:randomness": "derandomized",
    }
    _rules: ClassVar[dict[str, Rule]] = {
        "estimator": NONE | instance_with("a scikit-learn regressor", "fit", "predict", "score"),
        "lags": LAGS | one_of("auto"),
        "input_lags": integer(1),
        "delay": integer(0),
        "n_paths": integer(0),
        "random_state": SEED,
        "max_lags": integer(1),
    }

    def __init__(
        self,
        estimator: Any = None,
        lags: int | Sequence[int] | str = "auto",
        input_lags: int = 1,
        delay: int = 0,
        n_paths: int = 1000,
        random_state: Any = None,
        max_lags: int = 12,
    ) -> None:
        self.estimator = estimator
        self.lags = lags
        self.input_lags = input_lags
        self.delay = delay
        self.n_paths = n_paths
        self.random_state = random_state
        self.max_lags = max_lags
        super().__init__()

    def _fit_steps(self, series: Floats, names: list[str]) -> None:
        check_size(self.n_paths, "n_paths")
        self._seed = draw_seed(self.random_state)
        estimator = ExpAR("auto", "auto") if self.estimator is None else clone(self.estimator)
        if estimator.get_params(deep=False).get("random_state", 0) is None:
            estimator.set_params(random_state=self._seed)
        self._layout = self._choose_layout(estimator, series, names)
        self._columns = lag_names(self._layout, names)
        output_lags = [lag for source, lag in self._layout if source == 0]
        self.lags_ = output_lags if np.ndim(self.lags) else len(output_lags)

        features, target = self._rows(series)
        if len(target) < 2:
            raise ValueError(too_few_rows(len(series), self._layout, n_needed=2))
        self.estimator_ = estimator.fit(self._frame(features), target)
        self._residuals = self._honest_residuals(features, target)
        self._size = 0.0
        self._remember(series, series)

    def _choose_layout(self, estimator: Any, series: Floats, names: list[str]) -> Layout:
        inputs = self.input_lags, self.delay, series.shape[1] - 1
        if not isinstance(self.lags, str):
            return lag_layout(self.lags, *inputs)
        counts = range(1, min(self.max_lags, len(series)) + 1)
        return choose_layout(estimator, series, names, [lag_layout(n, *inputs) for n in counts])

    def _honest_residuals(self, features: Floats, target: Floats) -> Floats:
        """Return the latest residuals, enlarged to the size of errors on new rows."""
        final = last_step(self.estimator_, self._frame(features[:1]))[0]
        if isinstance(final, KernelRegressor) and len(
            errors := final._left_out_errors(_N_RESIDUALS)
        ):
            return errors  # its residuals are no guide, as each row predicts itself
        n_rows = len(target)
        n_params = int(np.count_nonzero(getattr(self.estimator_, "params_", [])))
        residuals = target[-_N_RESIDUALS:] - self._one_step(features[-_N_RESIDUALS:])
        return residuals * np.sqrt((n_rows + n_params) / max(n_rows - n_params, 1))

    def _update_steps(self, series: Floats, learn: bool) -> None:
        observed = np.vstack([self._observed, series])
        features, target = self._rows(observed)
        if learn and len(target):
            learner = deepcopy(self.estimator_)
            final, transformed = last_step(learner, self._frame(features))
            if hasattr(final, "partial_fit"):
                errors = target[-_N_RESIDUALS:] - self._one_step(features[-_N_RESIDUALS:])
                final.partial_fit(transformed, target)
                self.estimator_ = learner
                if len(target) > len(self._residuals):  # the old model is no guide to the new one
                    errors = self._honest_residuals(features, target)
                self._residuals = np.append(self._residuals, errors)[-_N_RESIDUALS:]
            else:
                warnings.warn(
                    f"{type(final).__name__} has no partial_fit, so update only moved the lags "
                    "on. Call fit to learn the new rows, or pass update_params=False.",
                    stacklevel=2,
                )
        self._remember(observed, np.vstack([self._history, series]))

    def _remember(self, observed: Floats, partly_filled: Floats) -> None:
        """Keep the newest rows twice: as seen, to learn from, and filled, to forecast from."""
        means = pd.DataFrame(partly_filled).mean().to_numpy()
        self._history: Floats = fill_gaps(self._one_step, self._layout, partly_filled, means)
        self._observed: Floats = observed[len(observed) - depth(self._layout) :].copy()
        self._size = float(np.fmax.reduce(np.abs(observed[:, 0]), initial=self._size))

    def _rows(self, series: Floats) -> tuple[Floats, Floats]:
        features = lagged(series, self._layout)
        usable = complete_rows(features, series)
        return features[usable], series[usable, 0]

    def _frame(self, features: Floats) -> pd.DataFrame:
        return pd.DataFrame(features, columns=self._columns)

    def _one_step(self, features: Floats) -> Floats:
        return np.ravel(self.estimator_.predict(self._frame(features)))

    def _input_delays(self) -> list[int]:
        return [self.delay] * len(self._inputs)

    def _ahead(self, series: Floats, horizon: int | None) -> Floats:
        return predict_ahead(self._one_step, self._layout, series, horizon)

    def _simulate(self, inputs: Floats) -> tuple[Floats, Floats]:
        shocks = spread_shocks(self._residuals, self.n_paths) if self.n_paths else np.zeros(1)
        start = self._one_step, self._layout, self._history
        return simulate(*start, inputs, shocks, self._seed, self._size or np.inf)

    def _paths(self, inputs: Floats) -> Floats:
        if self.n_paths < 2:
            raise ValueError(f"Intervals need n_paths of at least 2; got {self.n_paths}.")
        return self._simulate(inputs)[1]

    def _mean(self, inputs: Floats) -> Floats:
        return self._simulate(inputs)[0]

    def _variance(self, inputs: Floats) -> Floats:
        return self._paths(inputs).var(axis=1)

    def _covariance_root(self, inputs: Floats) -> Floats:
        paths = self._paths(inputs)
        return (paths - paths.mean(axis=1, keepdims=True)) / np.sqrt(self.n_paths)

    def _quantiles(self, inputs: Floats, levels: list[float]) -> Floats:
        return np.quantile(self._paths(inputs), levels, axis=1, method="hazen").T

    @classmethod
    def get_test_params(cls, parameter_set: str = "default") -> list[dict[str, Any]]:
        """Return the settings on which sktime runs its checks."""
        return [
            {"max_lags": 2, "n_paths": 50},
            {"estimator": ExpAR(), "lags": [1, 3], "delay": 1, "n_paths": 20, "random_state": 0},
        ]
