"""Errors of the size that a fitted model will make on new rows, to drive its paths."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from skid._compiled import Floats
from skid._tracking import last_step
from skid.kernel._base import KernelRegressor

_N_KEPT = 900


def latest(errors: Floats) -> Floats:
    return errors[~np.isnan(errors)][-_N_KEPT:].copy()


def adapts(estimator: Any) -> bool:
    """Say whether it lets go of old rows, which its last parameters then no longer describe."""
    forgets = min(getattr(estimator, name, 1) for name in ("forgetting", "lambda1")) < 1
    others = hasattr(estimator, "step_size") or hasattr(estimator, "detector")
    return hasattr(estimator, "track") and (forgets or others)


def fitted_errors(estimator: Any, features: pd.DataFrame, target: Floats) -> Floats:
    final, rows = last_step(estimator, features)
    n_rows, n_params = len(target), int(np.count_nonzero(getattr(final, "params_", [])))
    if isinstance(final, KernelRegressor) and len(errors := final._left_out_errors(_N_KEPT)):
        return errors
    if adapts(final) and n_rows >= 6 * n_params + 10:
        return latest((target - clone(final).track(rows, target).predictions)[3 * n_params :])
    residuals = target[-_N_KEPT:] - np.ravel(estimator.predict(features[-_N_KEPT:]))
    return residuals * np.sqrt((n_rows + n_params) / max(n_rows - n_params, 1))
