"""Estimators within wrappers, forecasters, pipelines and searches."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter
from sklearn.linear_model import SGDRegressor
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit
from sktime.forecasting.model_selection import ForecastingGridSearchCV
from sktime.performance_metrics.forecasting import MeanSquaredError
from sktime.split import ExpandingWindowSplitter
from sktime.transformations.series.detrend import Deseasonalizer

import skid
from skid import ARMAX, RLS, ChangePointReset, diagnostics, plotting
from skid.datasets import load_nile, make_armax, make_expar, make_sis
from skid.epidemics import SIS
from skid.forecasting import ARMAXForecaster, LagForecaster
from tests.support import sample


def gain_doubles(seed):
    u, noise = np.random.default_rng(seed).normal(size=(2, 1200))
    drive = np.where(np.arange(1200) < 1000, 1, 2) * np.append(0, u[:-1])
    return u[:, None], lfilter([1], [1, -0.7], drive + 0.1 * noise)


def level_rises(seed):
    X, y = skid.lag_matrix(make_expar(500, random_state=seed).y, lags=2)
    return X, y + 2 * (np.arange(498) > 250)


@pytest.mark.parametrize(
    ("inner", "make"),
    [(ARMAX(1, 1, 0), gain_doubles), (ARMAX(), gain_doubles), (skid.ExpAR(), level_rises)],
)
def test_one_change_gives_about_one_alarm_and_no_wild_prediction(inner, make):
    n_alarms = []
    for X, y in map(make, range(10)):
        track = ChangePointReset(inner).track(X, y)
        n_alarms.append(len(track.change_points))
        assert np.abs(track.predictions - y)[200:].max() < 2 * np.ptp(y)
    assert 1 <= np.mean(n_alarms) <= 1.5


def test_armax_with_resets_forecasts():
    X, y = gain_doubles(0)
    end = ChangePointReset(ARMAX(1, 1, 0)).fit(X, y).change_points_[-1] + 1
    forecaster = ARMAXForecaster(ChangePointReset(ARMAX(1, 1, 0))).fit(y[:end], X[:end])
    assert 0.008 < forecaster.predict_var(1).iloc[0, 0] < 0.02  # the noise level outlasts a reset
    forecaster.update(y[end:-9], X[end:-9]).update(y[-9:-1], X[-9:-1], update_params=False)
    assert_allclose(forecaster.predict(1), y[-1], atol=0.3)
    assert_allclose(forecaster.estimator_.to_dlti().num, 2, atol=0.05)


def test_nested_settings_take_effect_in_mid_stream():
    X, y = sample(RLS)
    wrapped, bare = ChangePointReset(RLS()).fit(X, y), RLS().fit(X, y)
    wrapped.set_params(estimator__forgetting=0.9).partial_fit(X[:20], y[:20])
    assert_allclose(
        wrapped.params_, bare.set_params(forgetting=0.9).partial_fit(X[:20], y[:20]).params_
    )
    with pytest.raises(ValueError, match="false_alarm_rate must be"):
        wrapped.set_params(detector__false_alarm_rate=7).partial_fit(X, y)
    with pytest.raises(ValueError, match="estimator changed from RLS to LMS"):
        wrapped.set_params(estimator=skid.LMS()).partial_fit(X, y)
    foreign = ChangePointReset(SGDRegressor()).fit(X[:9], y[:9]).set_params(estimator__eta0=0.5)
    assert foreign.partial_fit(X[:1], y[:1]).estimator_.eta0 == 0.5
    states = make_sis(200).X
    epidemic = SIS(0.1, RLS()).fit(states[:100]).set_params(estimator__forgetting=0.9)
    assert epidemic.partial_fit(states[100:]).estimator_.forgetting == 0.9


@pytest.mark.parametrize("inner", [ChangePointReset(), RLS(0.95), skid.LMS(0.3)], ids=repr)
def test_an_adaptive_models_intervals_are_not_widened_by_an_old_regime(inner):
    y = pd.Series(np.repeat([0, 20], 300) + np.random.default_rng(0).normal(size=600))
    for forecaster in (
        LagForecaster(inner, 1).fit(y),
        LagForecaster(inner, 1).fit(y[:200]).update(y),
    ):
        assert 3 < np.ptp(forecaster.predict_interval(1, coverage=0.9)) < 5


def test_the_forecasters_seed_reaches_nested_estimators():
    forecaster = LagForecaster(ChangePointReset(skid.MultiModelLMS()), lags=2, random_state=0)
    assert_array_equal(*(forecaster.clone().fit(load_nile()[:30]).predict(1) for _ in range(2)))


@pytest.mark.parametrize("inner", [skid.AutoARMAX(), ChangePointReset(ARMAX())], ids=repr)
def test_armax_is_no_row_wise_regressor(inner):
    with pytest.raises(ValueError, match="ARMAXForecaster"):
        LagForecaster(inner).fit(load_nile())


def test_diagnostics_and_plots_look_inside_searches():
    data, flow = make_armax(300, random_state=0), load_nile()
    search = GridSearchCV(ARMAX(), {"nc": [1, 2]}, cv=TimeSeriesSplit(2)).fit(data.X, data.y)
    fits = [diagnostics.fit_percent(m, data.X, data.y) for m in (search, search.best_estimator_)]
    assert fits[0] == fits[1]
    assert plotting.plot_step_response(search).lines
    folds = ExpandingWindowSplitter(fh=[1], initial_window=80, step_length=10)
    grid = {"estimator": [ARMAX(1, 0, 1)]}
    search = ForecastingGridSearchCV(
        ARMAXForecaster(), folds, grid, scoring=MeanSquaredError()
    ).fit(flow)
    assert diagnostics.fit_percent(search, None, flow.to_timestamp()) == pytest.approx(
        diagnostics.fit_percent(ARMAX(1, 0, 1).fit(None, flow), None, flow)
    )


def test_an_sktime_pipeline_is_plotted_but_not_misjudged():
    flow = load_nile()
    pipeline = (Deseasonalizer(sp=4) * ARMAXForecaster()).fit(flow, fh=[1])
    assert plotting.plot_poles(pipeline).lines
    with pytest.raises(ValueError, match="needs a fitted ExpAR"):
        plotting.plot_amplitude_dependence(pipeline)
    with pytest.raises(ValueError, match="pass its forecaster_"):
        diagnostics.residuals(pipeline, None, flow[:1])
    assert len(diagnostics.residuals(pipeline.forecaster_, None, pipeline.transform(flow))) == 100
