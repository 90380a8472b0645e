"""The Aitken paper, Tables 1 and 2: δ on 500 rows of systems B and C."""

import numpy as np

import skid
from benchmarks.report import spread, table
from skid.datasets import make_expar
from skid.diagnostics import parameter_error

N_SEEDS = 100
# For each system and number of iterations, the paper's δ for HGD and for AHGD.
PAPER = {
    "B": {100: (65.0, 62.3), 500: (34.0, 28.5), 1000: (24.8, 16.4), 3000: (20.5, 8.6)},
    "C": {100: (75.7, 73.8), 500: (43.2, 39.6), 1000: (24.7, 17.4), 3000: (17.9, 2.7)},
}


def errors(model, system):
    found = []
    for seed in range(N_SEEDS):
        data = make_expar(502, system=system, random_state=seed)
        try:
            model.fit(*skid.lag_matrix(data.y, lags=2))
            found.append(parameter_error(model.params_[:5], data.params))
        except skid.DivergenceError:
            found.append(np.inf)
    return spread(found)


def rows():
    for system, figures in PAPER.items():
        for n_iter, (plain, accelerated) in figures.items():
            printed = {"tol": 0, "fit_intercept": False, "safeguard": False}
            hgd, ahgd = (
                errors(skid.AitkenExpAR(a, n_iter, **printed), system) for a in (False, True)
            )
            default = errors(skid.AitkenExpAR(max_iter=n_iter), system)
            yield system, n_iter, plain, hgd, accelerated, ahgd, default


def main():
    header = [
        "system",
        "iterations",
        "HGD, paper",
        "as printed",
        "AHGD, paper",
        "as printed",
        "default",
    ]
    table(f"Aitken paper: δ, median (10% to 90%) of {N_SEEDS} seeds", header, rows())
    for system in PAPER:
        print(f"\nLeast squares on {system}: {errors(skid.ExpAR(fit_intercept=False), system)}")
