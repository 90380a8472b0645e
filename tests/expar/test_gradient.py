import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit

from skid import AitkenExpAR, DivergenceError, ExpAR, MultiInnovationExpAR, lag_matrix
from skid.datasets import make_expar
from tests.expar import printed
from tests.studies import held_out_ratios
from tests.support import feed, rmse, snapshot

AS_PRINTED = {"safeguard": False, "fit_intercept": False}


def rows(system="C", n=500, seed=0):
    return lag_matrix(make_expar(n + 2, system=system, random_state=seed).y, lags=2)


@pytest.mark.parametrize("system", "BC")
@pytest.mark.parametrize(
    "settings", [(1, 1.0, 1.0, None), (5, 1.0, 1.0, None), (3, 0.97, 0.99, None), (3, 1, 1, 1e-3)]
)
def test_multi_innovation_equals_the_printed_equations(system, settings):
    X, y = rows(system)
    model = feed(MultiInnovationExpAR(*settings, **AS_PRINTED), X, y, [1, 3, 200])
    expected = printed.multi_innovation(X, y, *settings[:3], settings[3] or -1)
    assert_allclose(model.params_, expected, atol=1e-7, rtol=0)
    assert model.converged_ == (settings[3] is not None)


@pytest.mark.parametrize("system", "BC")
@pytest.mark.parametrize("accelerate", [False, True])
def test_aitken_equals_the_printed_equations(system, accelerate):
    X, y = rows(system)
    model = AitkenExpAR(accelerate, tol=0, **AS_PRINTED).fit(X, y)
    assert_allclose(model.params_, printed.aitken(X, y, 3000, accelerate), atol=1e-7, rtol=0)


@pytest.mark.parametrize("cls", [MultiInnovationExpAR, AitkenExpAR])
def test_a_printed_run_that_diverges_raises_and_keeps_the_model(cls):
    X, y = rows("B")
    model = cls(**AS_PRINTED).fit(X[:20], y[:20])
    before = snapshot(model)
    if cls is MultiInnovationExpAR:
        model.set_params(innovation_length=20)  # the first step overshoots by this length
        before, X, y = snapshot(model), 10 * X, 10 * y
    else:
        X[::2] *= 100
        y *= 1e6
    with pytest.raises(DivergenceError, match="safeguard=True"):
        model.fit(X, y)
    assert snapshot(model) == before


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.filterwarnings("ignore::skid.IdentifiabilityWarning")
@pytest.mark.parametrize("system", "ABC")
@pytest.mark.parametrize(
    ("cls", "median", "worst"),
    [(ExpAR, 1.005, 1.02), (AitkenExpAR, 1.01, 1.05), (MultiInnovationExpAR, 1.03, 1.15)],
)
def test_held_out_error_is_near_the_true_models(system, cls, median, worst):
    ratios = held_out_ratios(cls(), system)
    assert np.median(ratios) <= median
    if system == "C" and cls is not MultiInnovationExpAR:
        # C has two mirrored regimes, and a series may stay in one for all 3,000 rows. Least
        # squares with intercepts then cannot know the other; the symmetric model can.
        ratios = held_out_ratios(cls(fit_intercept=False), system)
    assert ratios.max() <= worst


def test_aitken_reaches_least_squares_sooner_with_acceleration():
    X, y = rows()
    fast, slow = AitkenExpAR().fit(X, y), AitkenExpAR(accelerate=False).fit(X, y)
    assert_allclose(fast.params_, ExpAR().fit(X, y).params_, atol=0.01)
    assert fast.n_iter_ < slow.n_iter_


def test_aitken_says_when_it_stops_early():
    with pytest.warns(ConvergenceWarning, match="max_iter=2"):
        AitkenExpAR(max_iter=2).fit(*rows())


def test_aitken_slides_its_window():
    (X, y), (old_X, old_y) = rows("C"), rows("B")
    model = AitkenExpAR(max_samples=500).fit(old_X, old_y).partial_fit(X, y)
    assert_allclose(model.params_, AitkenExpAR().fit(X, y).params_, atol=0.01)


def test_forgetting_follows_a_change_of_system():
    X, y = (np.concatenate(pair) for pair in zip(rows("B", 3000), rows("C", 1000), strict=True))
    errors = [
        rmse(
            (MultiInnovationExpAR(lambda1=value, lambda2=value).track(X, y).predictions - y)[-500:]
        )
        for value in (0.99, 1.0)
    ]
    assert errors[0] < 0.33 < errors[1]


@pytest.mark.parametrize("n_jobs", [None, 2])
def test_grid_search(n_jobs):
    grid = {"lambda1": [0.5, 1], "lambda2": [0.9, 1], "innovation_length": [1, 5], "tol": [None, 1]}
    search = GridSearchCV(MultiInnovationExpAR(), grid, cv=TimeSeriesSplit(3), n_jobs=n_jobs)
    search.fit(*rows(n=3000))
    assert np.isfinite(search.cv_results_["mean_test_score"]).all()
    assert (search.best_params_["lambda1"], search.best_params_["tol"]) == (1, None)
