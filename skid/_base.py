"""The scikit-learn contract that every estimator shares.

An estimator holds all that it has learned in one named tuple, `_state`, and its fitted
attributes are views of that. Learning builds a new state and never writes to the old one, so a
call that raises is undone by putting the old attributes back.
"""

from __future__ import annotations

from dataclasses import replace
from operator import is_
from types import TracebackType
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.exceptions import NotFittedError
from sklearn.utils.validation import validate_data

from skid._compiled import Floats
from skid._rules import Rule, check_parameters
from skid._saving import Saveable
from skid._tracking import Track
from skid._validation import as_matrix, as_target, check_same_length, warn_of_redundant_columns


class UndoOnError:
    """A context that puts an object's attributes back if its body raises."""

    __slots__ = ("attributes", "saved")

    def __init__(self, owner: object) -> None:
        self.attributes = vars(owner)

    def __enter__(self) -> None:
        self.saved = self.attributes.copy()

    def __exit__(self, kind: type | None, error: object, trace: TracebackType | None) -> None:
        if kind is not None:
            self.attributes.clear()
            self.attributes.update(self.saved)


class Estimator(Saveable, BaseEstimator):
    """Parameter checks, column checks and access to the state."""

    _rules: ClassVar[dict[str, Rule]]
    # Parameters that shape the state, and so cannot change in mid-stream.
    _structural: ClassVar[tuple[str, ...]] = ()
    _checked_values: tuple[Any, ...] = ()
    _state: Any

    def __sklearn_is_fitted__(self) -> bool:
        return "_state" in vars(self)

    def _check_fitted(self) -> None:
        if not self.__sklearn_is_fitted__():
            raise NotFittedError(
                f"This {type(self).__name__} is not fitted yet: call fit or partial_fit first."
            )

    @property
    def _fitted(self) -> Any:
        self._check_fitted()
        return self._state

    def _check_parameters(self, *, restart: bool) -> None:
        values, checked = map(self.__dict__.__getitem__, self._rules), self._checked_values
        if checked and not restart and all(map(is_, values, checked)):
            return  # a one-row call cannot afford to check them again
        check_parameters(self, self._rules)
        structure = {name: np.asarray(getattr(self, name)).tolist() for name in self._structural}
        if restart:
            self._structure = structure
        for name, value in structure.items():
            if value != self._structure[name]:
                raise ValueError(
                    f"{name} changed from {self._structure[name]!r} to {value!r} in mid-stream. "
                    "Set it back, or call fit to start afresh."
                )
        self._checked_values = tuple(getattr(self, name) for name in self._rules)

    def _check_columns(self, given: Any, X: Floats, *, restart: bool) -> None:
        if hasattr(given, "columns") or "feature_names_in_" in self.__dict__:
            named = given if hasattr(given, "columns") else np.empty((1, X.shape[-1]))
            validate_data(self, named, reset=restart, skip_check_array=True)
        if restart:
            self.n_features_in_ = X.shape[-1]
        elif X.shape[-1] != self.n_features_in_:
            raise ValueError(
                f"X has {X.shape[-1]} features, but {type(self).__name__} is expecting "
                f"{self.n_features_in_} features as input."
            )

    def _column_names(self, prefix: str = "x") -> list[str]:
        if hasattr(self, "feature_names_in_"):
            return list(self.feature_names_in_)
        return [f"{prefix}{j}" for j in range(self.n_features_in_)]


def branch(estimator: Any) -> Any:
    """Return a copy that shares its state, and may learn on its own as states are never altered."""
    copy = object.__new__(type(estimator))
    copy.__dict__.update(vars(estimator))
    return copy


def following(fitted: Any, template: Any, name: str) -> Any:
    """Return a copy of a wrapper's fitted part, with the settings that its template has now."""
    if type(fitted) is not type(template):
        raise ValueError(
            f"{name} changed from {type(fitted).__name__} to {type(template).__name__} in "
            "mid-stream. Set it back, or call fit to start afresh."
        )
    if hasattr(template, "_rules"):
        settings = {key: getattr(template, key) for key in template._rules}
    else:  # another library's estimator may have learned within a parameter that is an object
        settings = {k: v for k, v in template.get_params(deep=False).items() if np.isscalar(v)}
    copy = branch(fitted)
    copy.__dict__.update(settings)
    return copy


class RowRegressor(RegressorMixin, Estimator):
    """A regressor that learns rows in order. Subclasses supply the state and its recursion."""

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        """Learn from these rows alone.

        Parameters
        ----------
        X : array-like of shape (n_rows, n_columns)
            The regressors in time order, usually from `lag_matrix`.
        y : array-like of shape (n_rows,)
            The targets.
        """
        with UndoOnError(self):
            self._state = self._fit(*self._admit(X, y, restart=True))
            self._review_fit()
        return self

    def partial_fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        """Learn these rows on top of all earlier ones. One row is enough, even at first.

        Parameters
        ----------
        X : array-like of shape (n_rows, n_columns)
            The next rows.
        y : array-like of shape (n_rows,)
            Their targets.
        """
        self._continue(X, y, False)
        return self

    def track(self, X: ArrayLike, y: ArrayLike) -> Track:
        """Learn as `partial_fit` does, and return the predictions and parameters on the way.

        Parameters
        ----------
        X : array-like of shape (n_rows, n_columns)
            The next rows.
        y : array-like of shape (n_rows,)
            Their targets.
        """
        track = self._continue(X, y, True)
        assert track is not None
        return replace(track, param_names=getattr(self, "param_names_", None))

    def predict(self, X: ArrayLike) -> Floats:
        """Predict each row, one step ahead.

        Parameters
        ----------
        X : array-like of shape (n_rows, n_columns)
            The rows to predict.
        """
        return self._predict(self._fitted, self._queries(X))

    def _continue(self, X: Any, y: Any, record: bool) -> Track | None:
        if "_state" in self.__dict__:  # nothing is set before the last step, so nothing to undo
            X, y = self._admit(X, y, restart=False)
            self._state, track = self._advance(self._state, X, y, record)
            return track
        with UndoOnError(self):
            X, y = self._open(X, y)
            self._state, track = self._advance(self._state, X, y, record)
        return track

    def _open(self, X: Any, y: Any) -> tuple[Floats, Floats]:
        """Admit the next rows of a stream, and see that there is a state to advance."""
        restart = "_state" not in vars(self)
        X, y = self._admit(X, y, restart=restart)
        if restart:
            self._state = self._start(X, y)
        return X, y

    def _admit(self, X: Any, y: Any, *, restart: bool) -> tuple[Floats, Floats]:
        self._check_parameters(restart=restart)
        matrix = self._as_matrix(X)
        self._check_columns(X, matrix, restart=restart)
        target = self._as_target(y, matrix)
        check_same_length("X", matrix, target)
        if restart and matrix.ndim == 2:
            has_constant = bool(getattr(self, "fit_intercept", True))
            warn_of_redundant_columns(matrix, self._column_names(), has_constant=has_constant)
        return matrix, target

    def _queries(self, X: Any) -> Floats:
        matrix = self._as_matrix(X)
        self._check_columns(X, matrix, restart=False)
        return matrix

    def _as_matrix(self, X: Any) -> Floats:
        return as_matrix(X)

    def _as_target(self, y: Any, X: Floats) -> Floats:
        return as_target(y)

    def _fit(self, X: Floats, y: Floats) -> Any:
        return self._advance(self._start(X, y), X, y, False)[0]

    def _review_fit(self) -> None:
        """Warn of anything doubtful in a finished `fit`."""

    # What a subclass supplies. None of these may alter the state that it is given.
    _start: Any  # (X, y) -> the state before any row
    _advance: Any  # (state, X, y, record) -> the state after these rows, and a Track if recording
    _predict: Any  # (state, X) -> predictions
    _forget: Any  # (state) -> the same parameters with no memory behind them
