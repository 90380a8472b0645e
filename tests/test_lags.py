import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from skid import lag_matrix
from tests.support import real_data


@given(
    lags=st.lists(st.integers(1, 4), min_size=1, unique=True),
    input_lags=st.integers(1, 3),
    delay=st.integers(0, 3),
    seed=st.integers(0, 99),
)
def test_it_equals_a_loop_over_the_steps(lags, input_lags, delay, seed):
    rng = np.random.default_rng(seed)
    data = np.where(rng.random((90, 3)) < 0.02, np.nan, rng.normal(size=(90, 3)))
    runs, expected = np.repeat(["b", "a", "c"], 30), []
    for t in range(90):
        cells = [(t - lag, 0) for lag in lags]
        cells += [(t - delay - k, j) for j in (1, 2) for k in range(input_lags)]
        if all(step >= 0 and runs[step] == runs[t] for step, _ in cells):
            expected.append([data[cell] for cell in [*cells, (t, 0)]])
    expected = np.array([row for row in expected if not np.isnan(row).any()])
    X, y = lag_matrix(
        data[:, 0], data[:, 1:], lags=lags, input_lags=input_lags, delay=delay, runs=runs
    )
    assert_array_equal(np.column_stack([X, y]), expected)


def test_pandas_keeps_its_labels():
    index = pd.period_range("2020-01", periods=5, freq="M")
    y, u = pd.Series(range(5), index, name="flow"), pd.DataFrame({"rain": range(5)}, index)
    X, target = lag_matrix(y, u, lags=1, input_lags=2)
    assert list(X.columns) == ["flow[t-1]", "rain[t]", "rain[t-1]"]
    assert X.index.equals(index[1:])
    assert target.name == "flow"


def test_real_gaps_cost_only_the_rows_that_they_touch():
    ozone = real_data("ozone_arosa_1926_1971")["ozone"]
    assert len(lag_matrix(ozone, lags=2)[1]) == (ozone.rolling(3).count() == 3).sum()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"lags": 10}, "Too few rows"),
        ({"lags": 0}, "at least 1"),
        ({"lags": -1}, "lags must be"),
        ({"lags": [1, 1]}, "repeat"),
        ({"lags": 10**9}, "the limit is"),
        ({"lags": 1, "X": np.ones(9)}, "9 and 10"),
        ({"lags": 1, "X": pd.Series(np.ones(10), range(1, 11))}, "different indexes"),
        ({"lags": 1, "runs": [0, 0, 0, 1, 1, 1, 0, 0, 0, 0]}, "resumes at row 6"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        lag_matrix(pd.Series(np.arange(10.0)), **arguments)
