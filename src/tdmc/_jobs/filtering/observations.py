"""How an observation depends on the state."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tdmc._compiler import Array, Value, as_array, real
from tdmc._errors import InputError
from tdmc._jobs.filtering import distributions
from tdmc._jobs.filtering.shared import side_by_side
from tdmc._model import (
    Function,
    ModelFunction,
    Recording,
    Shape,
    State,
    all_finite,
    fault,
    finite_array,
    fits,
)

HALF_LOG_TWO_PI = math.log(2 * math.pi) / 2
ASYMMETRY = 1e-8  # relative, that a covariance may have: well above what rounding leaves


class Observation:
    """Turns rows of data into the numbers that a kernel is given, and those into a log-density."""

    _integrates = False  # whether it sees the integral of `expected` since the row before

    def _numbers(self, rows: Array, gaps: Array) -> Array:
        """A line for each row of data. `gaps` holds the time since the row before."""
        return rows

    def _doubt(self) -> str:
        """Any sign that it was not written as meant."""
        return ""

    def _shape(self, recording: Recording, state: State) -> Shape:
        """Of an observation, where there are no data to show it."""
        return ()

    def _expected(self, recording: Recording, state: State, shape: Shape) -> Any:
        """The mean of an observation, flattened."""
        return np.zeros(0)

    def _log_density(
        self, recording: Recording, state: State, shape: Shape, expected: Any, numbers: Any
    ) -> Value:
        return 0.0

    def _peak(self, rows: Array) -> Array | None:
        """The log-density of each row if it were just as expected, if that is known."""
        return None

    def _noise(self, recording: Recording, state: State, shape: Shape) -> Any:
        """The covariance of normal errors, for each unit of time if they are integrated."""
        raise NotImplementedError

    def _settings(self) -> dict[str, Any]:
        return {"observation model": type(self).__name__}


class LogLikelihood(Observation):
    """The user's own function of the state and the observation."""

    def __init__(self, function: Function) -> None:
        if distributions.returns_a_distribution(function):
            function = distributions.log_density_of(function)
        self._function = ModelFunction("observe", function, ("x", "y"))

    def _doubt(self) -> str:
        code = getattr(self._function.function, "__code__", None)
        if code is None:
            return ""
        arguments = code.co_varnames[: code.co_argcount]
        if arguments[:2] == ("y", "x"):
            return (
                f"{self._function} takes (y, x), but is given the state first, and then the data."
            )
        densities = {"pdf", "pmf"} & set(code.co_names)
        takes_a_logarithm = any("log" in name or "ln" in name for name in code.co_names)
        if densities and not takes_a_logarithm:
            name = min(densities)
            return f"{self._function} uses {name}, but must return a logarithm. Use log{name}."
        return ""

    def _log_density(
        self, recording: Recording, state: State, shape: Shape, expected: Any, numbers: Any
    ) -> Value:
        result = real(recording.call(self._function, state, y=numbers.reshape(shape)))
        cure = "Where part of y is missing it is nan, so leave that part out with np.where"
        partly_missing = np.any(np.isnan(numbers))
        problem = "returned nan or +inf"
        explained = ~partly_missing | (result < math.inf)
        recording.suspect(explained, self._function, problem, state, cure)
        cure = "Look for a log or root of a negative number. Return -inf for the impossible"
        recording.check(result < math.inf, self._function, problem, state, cure)
        return result


class _Normal(Observation):
    """`of(x)` plus normal noise, which is given in just one of three ways: by a `_spread` for each
    component, whose option has this `name`; by a fixed `_covariance`; or by a function for that."""

    def __init__(self, name: str, spread: Any, of: Function | None, covariance: Any) -> None:
        if (spread is None) == (covariance is None):
            raise InputError(f"{type(self).__name__} needs either {name} or covariance.")
        self._name = name
        self._of = None if of is None else ModelFunction("of", of)
        self._spread: Any = None
        self._covariance: Array | None = None
        self._covariance_function: ModelFunction | None = None
        if callable(covariance):
            self._covariance_function = ModelFunction("covariance", covariance)
        elif covariance is not None:
            self._covariance = _covariance_matrix(covariance)
        elif callable(spread):
            self._spread = ModelFunction(name, spread)
        else:
            self._spread = finite_array(name, spread).astype(float)
            if (self._spread <= 0).any():
                raise InputError(f"{name} must be positive, not {spread!r}.")

    def _shape(self, recording: Recording, state: State) -> Shape:
        seen = state.x if self._of is None else recording.call(self._of, state, None)
        return tuple(np.shape(seen))

    def _expected(self, recording: Recording, state: State, shape: Shape) -> Any:
        values = state.x if self._of is None else recording.finite(self._of, state)
        if not fits(np.shape(values), shape):
            raise InputError(
                f"Each observation has shape {shape}, but {self._of or 'the state'} has shape "
                f"{np.shape(values)}. Let `of` return what is observed, as in of=lambda x: x[0]."
            )
        return np.ravel(values)

    def _numbers(self, rows: Array, gaps: Array) -> Array:
        """The row, with 0 for what is missing; the constant term; and what whitens the residual."""
        size = rows.shape[1]
        seen = ~np.isnan(rows)
        # An increment's variance grows with the time that it covers.
        times = np.where(gaps > 0, gaps, 1.0) if self._integrates else np.ones(len(rows))
        constants = -(seen @ np.ones(size)) * (HALF_LOG_TWO_PI + np.log(times) / 2)
        if self._covariance is None:
            whiteners = seen.astype(float)  # the kernel finds the rest
        else:
            whiteners, log_determinants = _whiteners(self._covariance, seen)
            constants += log_determinants
        whiteners = whiteners / np.sqrt(times)[:, None]
        return side_by_side(np.where(seen, rows, 0.0), constants, whiteners)

    def _log_density(
        self, recording: Recording, state: State, shape: Shape, expected: Any, numbers: Any
    ) -> Value:
        size = math.prod(shape)
        residual = numbers[:size] - expected
        constant = numbers[size]
        whitener = numbers[size + 1 :]  # 0 for what is missing
        if self._covariance is not None:
            white = np.tril(whitener.reshape(size, size)) @ residual
            return constant - 0.5 * np.sum(white**2)
        if self._covariance_function is not None:
            seen = np.outer(whitener, whitener) > 0
            whiten = whitening(np.where(seen, self._noise(recording, state, shape), np.eye(size)))
            squares = np.sum((whiten @ (whitener * residual)) ** 2)
            return constant - 0.5 * squares + np.sum(np.log(np.diag(whiten)))
        spreads = self._spreads(recording, state, shape)
        terms = 0.5 * (whitener / spreads * residual) ** 2 + np.log(spreads)
        return constant - np.sum(np.where(whitener > 0, terms, 0.0))

    def _peak(self, rows: Array) -> Array | None:
        if self._integrates or self._covariance_function or isinstance(self._spread, ModelFunction):
            return None
        log_spreads = 0.0 if self._spread is None else np.log(self._spread).ravel()
        constants = self._numbers(rows, np.ones(len(rows)))[:, rows.shape[1]]
        return np.asarray(constants - np.sum(~np.isnan(rows) * log_spreads, axis=1))

    def _noise(self, recording: Recording, state: State, shape: Shape) -> Any:
        size = math.prod(shape)
        if self._spread is not None:
            return np.diag(self._spreads(recording, state, shape) ** 2)
        if self._covariance_function is None:
            return self._covariance
        matrix = as_array(recording.call(self._covariance_function, state, None)) * 1.0
        if np.size(matrix) != size**2:
            problem = f"has shape {np.shape(matrix)}"
            cure = f"Return a matrix, {size} by {size}"
            raise fault(self._covariance_function, problem, 0, recording.model.example, cure)
        matrix = np.reshape(matrix, (size, size))
        diagonal = np.diag(matrix)
        symmetric = np.all((matrix - matrix.T) ** 2 <= ASYMMETRY**2 * np.outer(diagonal, diagonal))
        definite = all_finite(np.log(np.diag(whitening(matrix))))
        problem = "is not symmetric and positive definite"
        recording.check(
            symmetric & definite, self._covariance_function, problem, state, "Keep it so"
        )
        return matrix

    def _settings(self) -> dict[str, Any]:
        given = {self._name: self._spread, "covariance": self._covariance}
        arrays = {name: value.tolist() for name, value in given.items() if hasattr(value, "tolist")}
        return super()._settings() | arrays

    def _spreads(self, recording: Recording, state: State, shape: Shape) -> Any:
        spread = self._spread
        if isinstance(spread, ModelFunction):
            spread = recording.call(spread, state, None)
            usable = np.all((spread > 0) & (spread < math.inf))
            recording.check(usable, self._spread, "is not a positive number", state, "Keep it so")
        if np.size(spread) == 1:
            return np.broadcast_to(np.ravel(spread), math.prod(shape))
        if np.shape(spread) != shape:
            cure = f"Give one number, or an array of shape {shape}. A matrix goes in covariance="
            problem = f"has shape {np.shape(spread)}"
            raise fault(self._name, problem, 0, recording.model.example, cure)
        return np.ravel(spread)


def _whiteners(covariance: Array, seen: Array) -> tuple[Array, Array]:
    """For each row: the flattened matrix that whitens its `seen` part, and its log-determinant."""
    size = seen.shape[1]
    if len(covariance) != size:
        raise InputError(f"covariance must be {size} by {size}, to match the observations.")
    patterns, pattern_of_row = np.unique(seen, axis=0, return_inverse=True)
    matrices = np.zeros((len(patterns), size, size))
    for matrix, pattern in zip(matrices, patterns, strict=True):
        part = np.ix_(pattern, pattern)
        matrix[part] = np.linalg.inv(np.linalg.cholesky(covariance[part]))
    diagonals = np.where(patterns, matrices.diagonal(axis1=1, axis2=2), 1.0)
    log_determinants = np.log(diagonals).sum(axis=1)
    which = pattern_of_row.ravel()
    return matrices.reshape(len(patterns), -1)[which], log_determinants[which]


def whitening(covariance: Any) -> Any:
    """The inverse of its Cholesky factor, with nan where it has none.

    It eliminates one component at a time, in plain arithmetic, so that a kernel can record it.
    """
    rest = covariance  # of the later components, given the earlier ones
    lines = []
    inverse = np.eye(len(covariance))
    for k in range(len(covariance)):
        root = np.sqrt(rest[0, 0])
        column = rest[1:, 0] / root
        lines.append(inverse[0] / root)
        if k + 1 < len(covariance):
            rest = rest[1:, 1:] - np.outer(column, column)
            inverse = inverse[1:] - np.outer(column, lines[-1])
    return np.stack(lines)


def _covariance_matrix(given: Any) -> Array:
    matrix = np.atleast_2d(finite_array("covariance", given)).astype(float)
    square = matrix.shape == (len(matrix), len(matrix))
    symmetric = square and np.allclose(matrix, matrix.T, rtol=ASYMMETRY, atol=0)
    if not symmetric or np.linalg.eigvalsh(matrix)[0] <= 0:
        raise InputError(f"covariance must be symmetric and positive definite, not {given!r}.")
    return matrix


class Gaussian(_Normal):
    """An observation is `of(x)` plus normal noise. `of` defaults to the state itself.

    `std` is a number, one for each component, or a function of the state that returns either.
    For correlated noise give `covariance` instead: a matrix, or a function that returns one.
    """

    def __init__(
        self,
        std: ArrayLike | Function | None = None,
        of: Function | None = None,
        *,
        covariance: ArrayLike | Function | None = None,
    ) -> None:
        super().__init__("std", std, of, covariance)


class Increments(_Normal):
    """An observation is the change in h since the row before, where `dh = of(x) dt + noise dW`.

    `noise` is a number or one for each component; or give the `covariance` per unit of time.
    Either may be a function, as of `params`. It is taken at the row's time.
    """

    _integrates = True

    def __init__(
        self,
        noise: ArrayLike | Function | None = None,
        of: Function | None = None,
        *,
        covariance: ArrayLike | Function | None = None,
    ) -> None:
        super().__init__("noise", noise, of, covariance)


def as_observation(observe: Any) -> Observation:
    if isinstance(observe, Observation):
        return observe
    if not callable(observe) or isinstance(observe, type):
        raise InputError(
            "observe must be Gaussian(std), Increments(noise), a function (x, y) that gives a "
            f"log-likelihood, or a function (x) that gives a distribution, not {observe!r}."
        )
    return LogLikelihood(observe)
