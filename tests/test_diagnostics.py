import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from statsmodels.api import OLS, add_constant
from statsmodels.stats.diagnostic import acorr_ljungbox

from skid import ARMAX, RLS, diagnostics, lag_matrix
from skid.datasets import make_armax, make_expar, make_sis
from skid.diagnostics import cross_correlation_test, fit_percent, linearity_test, whiteness_test
from skid.epidemics import sis_regressors
from skid.forecasting import ARMAXForecaster, LagForecaster


def rejections(test, n_runs=1000):
    """Return the share of runs in which a test rejects at 5%. Over 1,000 it is within ±2 points."""
    return np.mean([test(np.random.default_rng(seed)).p_value < 0.05 for seed in range(n_runs)])


def coloured(rng, pole, n_rows=500):
    return lfilter([1], [1, -pole], rng.normal(size=n_rows))


@pytest.mark.parametrize("horizon", [1, 2, 6, None])
def test_every_kind_of_model_gives_the_same_fit(horizon):
    data = make_armax(200, random_state=0)
    X, y = pd.DataFrame({"u": data.X[:, 0]}), pd.Series(data.y).mask(np.arange(200) == 90)
    model = ARMAX(2, 2, 0).fit(X, y)
    predictions = model.predict_ahead(X, y, horizon)
    known = y.notna() & ~np.isnan(predictions)
    expected = 100 * (
        1 - np.linalg.norm((y - predictions)[known]) / np.linalg.norm(y[known] - y[known].mean())
    )
    assert fit_percent(model, X, y, horizon) == pytest.approx(expected)
    for forecaster in ARMAXForecaster(model), LagForecaster(RLS(), 2, 2, 1):
        assert fit_percent(forecaster.fit(y, X), X, y, horizon) == pytest.approx(expected)
    rows = lag_matrix(y, X, lags=2, input_lags=2, delay=1)
    pipeline = make_pipeline(StandardScaler(), RLS()).fit(*rows)
    if horizon == 1:
        assert fit_percent(pipeline, *rows) == pytest.approx(expected)
    else:
        with pytest.raises(ValueError, match="pass a LagForecaster"):
            fit_percent(pipeline, *rows, horizon)


def test_whiteness_is_ljung_and_box():
    errors = coloured(np.random.default_rng(0), 0.1)
    verdict, peer = whiteness_test(errors, 10, 2), acorr_ljungbox(errors, [10], model_df=2)
    assert_allclose([verdict.statistic, verdict.p_value], peer.iloc[0])


def test_whiteness_holds_its_size_and_finds_colour():
    def with_gaps(rng):
        return whiteness_test(np.where(rng.random(500) < 0.2, np.nan, rng.normal(size=500)))

    def after_a_fit(rng):
        y = make_armax(500, B=None, C=[1, 0.5], random_state=rng).y
        return whiteness_test(diagnostics.residuals(ARMAX().fit(None, y), None, y), n_params=3)

    for test in lambda rng: whiteness_test(rng.normal(size=500)), with_gaps, after_a_fit:
        assert rejections(test) == pytest.approx(0.05, abs=0.02)
    assert rejections(lambda rng: whiteness_test(coloured(rng, 0.3)), 100) > 0.95


@pytest.mark.parametrize("pole", [0, 0.8])
def test_cross_correlation_holds_its_size_whatever_the_colour(pole):
    inside = []

    def test(rng):
        verdict = cross_correlation_test(coloured(rng, pole), coloured(rng, 0.9))
        inside.append(np.abs(verdict.correlations) < verdict.band)
        return verdict

    assert rejections(test) == pytest.approx(0.05, abs=0.02)
    assert np.mean(inside) == pytest.approx(0.95, abs=0.035)


def test_cross_correlation_passes_the_right_delay_and_rejects_a_wrong_one():
    def judge(nk):
        def test(rng):
            data = make_armax(500, random_state=rng)
            errors = diagnostics.residuals(ARMAX(2, 2, 2, nk).fit(data.X, data.y), data.X, data.y)
            return cross_correlation_test(errors, data.X, n_params=4)

        return test

    assert rejections(judge(1)) == pytest.approx(0.05, abs=0.025)
    assert rejections(judge(2), 50) == 1


def test_linearity_holds_its_size_and_finds_expar():
    X, y = lag_matrix(make_expar(300, random_state=0).y, lags=2)
    wide = np.hstack([X, X * X[:, 1:], X * X[:, 1:] ** 2])
    peer = OLS(y, add_constant(wide)).fit().compare_f_test(OLS(y, add_constant(X)).fit())
    assert linearity_test(1e6 * X, y, 1).statistic == pytest.approx(peer[0])
    size = rejections(lambda rng: linearity_test(*lag_matrix(coloured(rng, 0.6), lags=2)))
    assert size == pytest.approx(0.05, abs=0.02)
    for system in "BC":
        series = (make_expar(1000, system=system, random_state=seed).y for seed in range(50))
        assert (
            np.mean([linearity_test(*lag_matrix(y, lags=2)).p_value < 0.05 for y in series]) > 0.9
        )


def test_errors_of_a_path():
    assert_allclose(diagnostics.parameter_error([[0, 0], [3, 5]], [3, 4]), [100, 20])
    assert_allclose(diagnostics.relative_error([[-1, 3]], [-2, 2], offset=0), [[0.5, 0.5]])


def test_the_identifiability_index_is_the_windows_condition_number():
    X = np.random.default_rng(0).normal(size=(30, 2, 3))
    expected = [
        np.linalg.cond(np.einsum("toa,tob->ab", X[i : i + 4], X[i : i + 4])) for i in range(27)
    ]
    assert_allclose(diagnostics.identifiability_index(X, 4), expected)
    assert np.isinf(diagnostics.identifiability_index(X, 1)).all()


def test_excitation_ends_when_an_epidemic_settles():
    lively = np.random.default_rng(0).normal(size=(1000, 3)) * [1e8, 1, 1e-8]
    assert diagnostics.persistent_excitation(lively, 50)
    found = diagnostics.persistent_excitation(sis_regressors(make_sis(initial=0.1).X)[0], 50)
    assert not found
    assert 60 < found.first_failure < 200


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: whiteness_test(np.ones(50)), "residuals is constant"),
        (lambda: whiteness_test(np.arange(10)), "Too few rows for max_lag=20"),
        (lambda: whiteness_test(np.arange(50), 5, 5), "n_params must be below"),
        (lambda: whiteness_test([1, np.inf]), "infinity"),
        (lambda: cross_correlation_test(np.arange(50), np.arange(49)), "49 and 50"),
        (lambda: cross_correlation_test(np.arange(50), np.ones(50)), "column 0 of X is constant"),
        (lambda: linearity_test(np.eye(4), np.arange(4)), "Too few rows"),
        (lambda: linearity_test(np.eye(4), np.arange(4), 4), "transition must be"),
        (lambda: diagnostics.parameter_error([1, 2], [1]), "shape"),
        (lambda: diagnostics.parameter_error([1], [0]), "all zero"),
        (lambda: diagnostics.identifiability_index(np.eye(3), 4), "Too few rows"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
