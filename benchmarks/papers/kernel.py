"""Dmitriev, Koshkin and Lukov, Tables 1 and 2: mean relative errors, in percent."""

import numpy as np

import skid
from benchmarks.report import has_real_data, spread, table
from tests.support import real_data

N_SEEDS = 150
# For each noise variance and size: the kernel alone, with the stated line, and with a fitted one.
TABLE_1 = {
    (1, 10): (4.99, 4.53, 4.18),
    (1, 50): (3.87, 2.99, 2.69),
    (1, 100): (2.33, 2.12, 2.15),
    (3, 10): (23.88, 22.86, 19.72),
    (3, 50): (15.43, 14.99, 14.07),
    (3, 100): (8.96, 8.78, 8.68),
    (5, 10): (56.14, 49.90, 48.72),
    (5, 50): (30.20, 29.60, 30.11),
    (5, 100): (17.44, 16.98, 17.22),
}
# For each window: the kernel and the blend in identification, and then in forecasting.
TABLE_2 = {
    10: (1.87, 1.67, 1.90, 1.41),
    50: (1.40, 1.29, 2.80, 1.20),
    100: (1.34, 1.31, 1.16, 1.01),
}


def curve(X):
    return 10 + 1.8 * X[:, 0] ** 2


def stated_line(X):
    return 8 + 10.8 * X[:, 0]


def sample(seed, n_rows, variance):
    rng = np.random.default_rng(seed)
    X = rng.uniform(size=(n_rows, 1))
    return X, curve(X) + np.sqrt(variance) * rng.normal(size=n_rows)


def percent(predictions, y):
    return float(100 * np.mean(np.abs(predictions / y - 1)))


def blend(prior, **settings):
    return skid.CombinedRegressor(prior, random_state=0, **settings)


def table_1():
    models = (
        skid.NadarayaWatson(),
        blend(stated_line, safeguard=False),
        blend(None, safeguard=False),
        blend(None),
    )
    for (variance, n_rows), paper in TABLE_1.items():
        samples = [sample(seed, n_rows, variance) for seed in range(N_SEEDS)]
        ours = (spread([percent(m.fit(X, y).predict(X), y) for X, y in samples]) for m in models)
        yield variance, n_rows, ", ".join(map(str, paper)), *ours


def against_the_curve():
    grid, samples = np.linspace(0, 1, 101)[:, None], [sample(s, 50, 1) for s in range(N_SEEDS)]

    def error(model):
        return np.mean([(model.fit(X, y).predict(grid) - curve(grid)) ** 2 for X, y in samples])

    alone = error(skid.NadarayaWatson())
    for name, prior in (
        ("the true curve", curve),
        ("a fitted line", None),
        ("8 + 10.8 x", stated_line),
    ):
        yield name, *(float(error(blend(prior, weighting=w)) / alone) for w in ("bootstrap", "cv"))


def table_2():
    X, y = skid.lag_matrix(real_data("gazp_2016")["close"].to_numpy(), lags=1)
    for window, paper in TABLE_2.items():
        models = skid.NadarayaWatson(), blend("last", safeguard=False), blend("last")
        first = slice(window - 1)
        ours = [percent(m.fit(X[first], y[first]).loo_predictions_, y[first]) for m in models]
        yield "leave one out", window, *paper[:2], *ours, percent(X[first, 0], y[first])
        for model in models:
            model.set_params(max_samples=window).fit(X[:99], y[:99])
        ours = [percent(model.track(X[99:], y[99:]).predictions, y[99:]) for model in models]
        yield "days 101 to 252", window, *paper[2:], *ours, percent(X[99:, 0], y[99:])


def main():
    table(
        f"Kernel paper, Table 1: in-sample error, median (10% to 90%) of {N_SEEDS} seeds",
        ["variance", "rows", "paper", "kernel", "stated line", "fitted line", "default"],
        table_1(),
    )
    title = "Squared error against the true curve, over the kernel's alone (50 rows)"
    table(title, ["prior", "bootstrap", "cv"], against_the_curve())
    if has_real_data("Kernel paper, Table 2"):
        header = [
            "task",
            "window",
            "kernel, paper",
            "blend, paper",
            "kernel",
            "blend as printed",
            "default",
            "yesterday's price",
        ]
        table("Kernel paper, Table 2: Gazprom in 2016", header, table_2())
