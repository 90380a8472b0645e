"""Pieces of the least-squares recursions.

Data come as blocks: X of shape (steps, outputs, columns) and y of shape (steps, outputs). Any
intercept is the first coefficient, so that it is the one kept where columns are dependent.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from skid._compiled import Floats, compiled
from skid._triangular import DEPENDENT, rotate_in, solve, solve_for, squared_length


class LeastSquaresState(NamedTuple):
    coef: Floats
    factor: Floats
    totals: Floats  # see below
    origin: Floats  # the coefficients at the last reset
    kept: Floats  # the factor of the excitation set, for GreedyRLS


N_STEPS, WEIGHT, SQUARED_WEIGHT, CAUTIOUS_STEPS, HELD, N_TOTALS = range(6)


def new_path(X: Floats, n_coef: int, record: bool) -> Floats:
    """Each row gets the coefficients after a step, its predictions, their leverages, and a flag."""
    return np.empty((len(X), n_coef + 2 * X.shape[1] + 1)) if record else _NO_PATH


_NO_PATH = np.empty((0, 0))


@compiled
def load(row: Floats, X: Floats, y: Floats, t: int, output: int) -> None:
    offset = len(row) - 1 - X.shape[2]
    row[0] = 1.0
    for j in range(X.shape[2]):
        row[offset + j] = X[t, output, j]
    row[len(row) - 1] = y[t, output]


@compiled
def note_predictions(
    path: Floats, coef: Floats, factor: Floats, X: Floats, y: Floats, t: int, row: Floats
) -> None:
    size, n_outputs = len(coef), X.shape[1]
    for output in range(n_outputs):
        load(row, X, y, t, output)
        prediction, leverage = 0.0, 0.0
        for a in range(size):
            prediction += coef[a] * row[a]
            rest, terms = row[a], abs(row[a])
            for b in range(a):
                rest -= factor[b, a] * row[b]
                terms += abs(factor[b, a] * row[b])
            row[a] = 0.0
            if abs(rest) > 1e3 * DEPENDENT * terms:  # else it repeats what earlier columns hold
                if factor[a, a] > 0:
                    row[a] = rest / factor[a, a]
                else:
                    leverage = np.inf
            leverage += row[a] ** 2
        path[t, size + output], path[t, size + n_outputs + output] = prediction, leverage


@compiled
def add_step(factor: Floats, X: Floats, y: Floats, t: int, row: Floats) -> None:
    for output in range(X.shape[1]):
        load(row, X, y, t, output)
        rotate_in(factor, row)


@compiled
def count_step(totals: Floats, forgetting: float, n_rows: int) -> None:
    totals[N_STEPS] += 1
    totals[WEIGHT] = forgetting * totals[WEIGHT] + n_rows
    totals[SQUARED_WEIGHT] = forgetting**2 * totals[SQUARED_WEIGHT] + n_rows


@compiled
def finish_step(
    path: Floats, coef: Floats, factor: Floats, totals: Floats, origin: Floats, n_free: int, t: int
) -> None:
    """Solve for the coefficients, of which all but the first `n_free` may not be negative."""
    if totals[HELD]:
        if totals[CAUTIOUS_STEPS] > 0 and len(path):
            for entry in range((path.shape[1] + len(coef)) // 2, path.shape[1] - 1):
                path[t, entry] = np.inf  # the leverages, which do not describe such a fit
        factor = _held_near(factor, origin, _holding_share(factor, totals))
    if n_free == len(coef):
        solve(factor, coef)
    else:
        _solve_non_negative(factor, coef, n_free)
    if len(path):
        for a in range(len(coef)):
            path[t, a] = coef[a]


@compiled
def _holding_share(factor: Floats, totals: Floats) -> float:
    """Return how firmly to hold the coefficients near their values at the reset.

    A fit to the first few rows would be wild. So at first the old values weigh as 0.3 of a row.
    After that they are a prior as wide as the target is large, until the rows outweigh it a
    hundredfold in every direction. None of this enters the memory.
    """
    size, totals[CAUTIOUS_STEPS] = len(factor) - 1, max(totals[CAUTIOUS_STEPS] - 1, 0.0)
    if totals[CAUTIOUS_STEPS] > 0:
        return 0.3 / max(totals[WEIGHT], 1.0)
    noise = factor[size, size] ** 2 / max(totals[WEIGHT] - size, 1.0)
    share, totals[HELD] = noise / squared_length(factor, size) if noise > 0 else 0.0, 0.0
    for a in range(size):
        whole = squared_length(factor, a)
        if DEPENDENT**2 * whole < factor[a, a] ** 2 < 100 * share * whole:
            totals[HELD] = 1.0
    return share * totals[HELD]


@compiled
def _held_near(factor: Floats, coef: Floats, share: float) -> Floats:
    held, row = factor.copy(), np.empty(len(factor))
    for a in range(len(coef)):
        for b in range(len(coef)):
            row[b] = 0.0
        row[a] = np.sqrt(share * squared_length(factor, a))
        row[len(coef)] = row[a] * coef[a]
        rotate_in(held, row)
    return held


@compiled
def _solve_non_negative(factor: Floats, coef: Floats, n_free: int) -> None:
    """Lawson and Hanson's active-set method, from the last solution."""
    size, entering = len(coef), -1
    columns, trial = np.empty(size, dtype=np.int64), np.empty(size)
    for _ in range(4 * size + 4):
        count = 0
        for a in range(size):
            trial[a] = coef[a]
            if a < n_free or coef[a] > 0 or a == entering:
                columns[count] = a
                count += 1
        solve_for(factor, columns[:count], trial)
        if entering >= 0 and trial[entering] <= 0:
            return  # only rounding spoke for it
        length, blocking = 1.0, -1
        for a in range(n_free, size):
            if trial[a] < 0 and coef[a] < length * (coef[a] - trial[a]):
                length, blocking = coef[a] / (coef[a] - trial[a]), a
        for a in range(size):
            coef[a] += length * (trial[a] - coef[a])
            if a == blocking or (a >= n_free and coef[a] < 0):
                coef[a] = 0.0
        entering = -1
        if blocking < 0:
            entering = _steepest_held_column(factor, coef, n_free, trial)
            if entering < 0:
                return


@compiled
def _steepest_held_column(factor: Floats, coef: Floats, n_free: int, residual: Floats) -> int:
    size, best, steepest = len(coef), -1, 0.0
    for a in range(size):
        residual[a] = factor[a, size]
        for b in range(a, size):
            residual[a] -= factor[a, b] * coef[b]
        if a >= n_free and coef[a] == 0:
            slope = 0.0
            for b in range(a + 1):
                slope += factor[b, a] * residual[b]
            if slope > steepest * np.sqrt(squared_length(factor, a)):
                best, steepest = a, slope / np.sqrt(squared_length(factor, a))
    return best
