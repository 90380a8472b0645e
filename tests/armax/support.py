import numpy as np
from scipy.signal import lfilter

from skid import lag_matrix
from skid.datasets import make_armax


def random_polynomial(rng, order):
    roots = []
    while len(roots) < order:
        if order - len(roots) > 1 and rng.random() < 0.5:
            root = rng.uniform(0.1, 0.95) * np.exp(1j * rng.uniform(0, np.pi))
            roots += [root, root.conjugate()]
        else:
            roots.append(rng.uniform(-0.95, 0.95))
    return np.poly(roots).real


def random_system(seed, n_rows=500, noise=None):
    rng, order = np.random.default_rng(seed), seed % 3 + 1
    return make_armax(
        n_rows,
        A=random_polynomial(rng, order),
        B=np.append(0, rng.normal(size=order)),
        C=random_polynomial(rng, order),
        noise=rng.choice([0.1, 0.5, 1, 3]) if noise is None else noise,
        random_state=seed,
    )


def error_function(X, y, order):
    """Return the prediction errors as a function of `params_`, for na = nb = nc and nk = 1."""
    features, target = lag_matrix(y, X, lags=order, input_lags=order, delay=1)

    def errors(params):
        rest = target - features @ params[: 2 * order] - params[-1]
        return np.nan_to_num(lfilter([1], [1, *params[2 * order : -1]], rest)).clip(-1e50, 1e50)

    return errors


def largest_root(polynomial):
    return np.abs(np.roots(polynomial)).max(initial=0)


def first_half(table, output):
    half = table[: len(table) // 2]
    return half.filter(regex="^(u_|precipitation|temperature)"), half[output]
