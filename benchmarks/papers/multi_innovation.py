"""Xu, Ding and Yang, Tables 2 to 7: δ after 3,000 rows of system A."""

import numpy as np

import skid
from benchmarks.report import spread, table
from skid.datasets import make_expar
from skid.diagnostics import parameter_error

N_SEEDS = 200
# Table, innovation length, lambda1, noise, and the paper's δ.
SETTINGS = [
    ("2", 1, 1.0, 0.2, 92.4),
    ("3", 5, 1.0, 0.2, 42.3),
    ("4, 5", 5, 0.91, 0.2, 34.4),
    ("5", 6, 0.91, 0.2, 18.4),
    ("5, 6, 7", 7, 0.91, 0.2, 4.7),
    ("6", 7, 0.97, 0.2, 11.0),
    ("6", 7, 0.99, 0.2, 17.4),
    ("7", 7, 0.91, 0.23, 12.3),
    ("7", 7, 0.91, 0.26, 23.1),
]


def errors(model, noise, first_row=0):
    found = []
    for seed in range(N_SEEDS):
        data = make_expar(3002, system="A", noise=noise, random_state=seed)
        X, y = skid.lag_matrix(data.y[first_row:], lags=2)
        try:
            found.append(parameter_error(model.fit(X, y).params_[:5], data.params))
        except skid.DivergenceError:
            found.append(np.inf)
    return np.array(found)


def rows():
    default = {n: spread(errors(skid.MultiInnovationExpAR(), n)) for n in (0.2, 0.23, 0.26)}
    for name, length, lambda1, noise, paper in SETTINGS:
        model = skid.MultiInnovationExpAR(length, lambda1, fit_intercept=False, safeguard=False)
        printed = errors(model, noise, first_row=20 - length)  # the first update is at row 20
        yield (
            name,
            length,
            lambda1,
            noise,
            paper,
            spread(printed),
            np.sum(printed > 100),
            default[noise],
        )


def main():
    header = ["table", "length", "λ1", "noise", "paper", "as printed", "runs above 100", "default"]
    table(f"Multi-innovation paper: δ, median (10% to 90%) of {N_SEEDS} seeds", header, rows())
    print(f"\nLeast squares at noise 0.2: {spread(errors(skid.ExpAR(fit_intercept=False), 0.2))}")
