"""scikit-learn's and sktime's own suites."""

import pytest
from sklearn.utils.estimator_checks import parametrize_with_checks
from sktime.utils.estimator_checks import check_estimator

import skid
from tests.support import ESTIMATORS, FORECASTERS, each

VARIANTS = [skid.ExpAR(transition="auto", center="auto"), skid.ExpAR(degree=1, forgetting=0.99)]


def expected_failures(estimator):
    checks = "check_methods_sample_order_invariance", "check_methods_subset_invariance"
    in_time = type(estimator) is skid.ARMAX  # AutoARMAX finds no dynamics in their data
    return dict.fromkeys(checks, "predict runs over the rows in order") if in_time else {}


@pytest.mark.filterwarnings("ignore::skid.IdentifiabilityWarning")
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@parametrize_with_checks(
    [cls() for cls in ESTIMATORS] + VARIANTS, expected_failed_checks=expected_failures
)
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@pytest.mark.filterwarnings("ignore")
@each(FORECASTERS)
def test_sktime_checks(cls):
    results = check_estimator(cls, raise_exceptions=True, verbose=False)
    assert len(results) > 300
