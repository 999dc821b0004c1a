"""Small linear algebra: elimination, Cholesky's factor, Jacobi's rotations and the exponential."""

import itertools
import math
from collections.abc import Callable
from functools import partial, reduce, wraps
from typing import Any, NamedTuple

import numpy as np

from tdmc._compiler.front.arrays import as_array, require
from tdmc._compiler.front.dispatch import ROUTINES, method, routine
from tdmc._compiler.front.indexing import get
from tdmc._compiler.graph import UntraceableError, Value, apply

LARGEST_BY_ROTATIONS = 6


class Slogdet(NamedTuple):
    sign: Any
    logabsdet: Any


class Eigh(NamedTuple):
    eigenvalues: Any
    eigenvectors: Any


def _each_matrix(function: Callable[..., Any]) -> Callable[..., Any]:
    """NumPy takes a stack of matrices too."""

    @wraps(function)
    def on_stack(a: Any, *args: Any, **options: Any) -> Any:
        a = as_array(a).astype(float)
        if a.ndim < 2 or a.shape[-1] != a.shape[-2]:
            raise np.linalg.LinAlgError("Last 2 dimensions of the array must be square")
        if a.ndim == 2:
            return function(a, *args, **options)
        found = [on_stack(matrix, *args, **options) for matrix in a]
        return (
            type(found[0])(*map(np.stack, zip(*found, strict=True)))
            if isinstance(found[0], tuple)
            else np.stack(found)
        )

    return on_stack


def of_finite(function: Callable[..., Any]) -> Callable[..., Any]:
    """SciPy refuses nan and infinity, where NumPy passes them on."""

    def checked(*args: Any, check_finite: bool = True, **options: Any) -> Any:
        error = ValueError("array must not contain infs or NaNs")
        for array in (arg for arg in args if check_finite and np.ndim(arg)):
            require(np.isfinite(as_array(array)), "gave SciPy nan or infinity", error)
        return function(*args, **options)

    return checked


def _require(holds: Value, problem: str) -> None:
    require(holds, f"met a matrix that is {problem}", np.linalg.LinAlgError(f"Matrix is {problem}"))


def _clear_column(matrix: Any) -> tuple[Any, Value, Any]:
    """A step of Gauss's method: the pivot's row, the sign of its swap, and what is left."""
    chosen = (np.arange(len(matrix)) == np.argmax(np.abs(matrix[:, 0])))[:, None]
    pivot = np.sum(np.where(chosen, matrix, 0.0), axis=0)
    rest = np.where(chosen[1:], matrix[0], matrix[1:])
    factors = rest[:, 0] / np.where(pivot[0] == 0, 1.0, pivot[0])
    return pivot, np.where(chosen[0, 0], 1.0, -1.0), rest[:, 1:] - np.outer(factors, pivot[1:])


def _eliminate(matrix: Any) -> tuple[list[Any], Value]:
    """Each row of the upper triangle from its diagonal on, and the sign of the swaps."""
    rows = []
    sign: Value = 1.0
    while len(matrix) > 1:
        row, swap, matrix = _clear_column(matrix)
        rows.append(row)
        sign = sign * swap
    return [*rows, matrix[0]], sign


def _substitute(rows: list[Any]) -> Any:
    """Solve an upper triangle, whose rows run from the diagonal on through the right-hand sides."""
    solved: list[Any] = []
    for count, row in enumerate(reversed(rows)):
        _require(row[0] != 0, "singular")
        rest = row[1 + count :] - row[1 : 1 + count] @ np.stack(solved) if count else row[1:]
        solved.insert(0, rest / row[0])
    return np.stack(solved)


@routine("numpy.linalg.solve")
def solve(a: Any, b: Any) -> Any:
    a, b = as_array(a), as_array(b)
    if a.ndim > 2 or b.ndim > 2:
        return _inv(a) @ b
    if a.shape != (len(b), len(b)):
        raise np.linalg.LinAlgError(f"A matrix of shape {a.shape} does not fit {b.shape}")
    return _substitute(_eliminate(np.column_stack([a, b]) * 1.0)[0]).reshape(b.shape)


@routine("scipy.linalg.solve")
@of_finite
def _scipy_solve(a: Any, b: Any, *, assume_a: Any = None, lower: bool = False) -> Any:
    if assume_a in (None, "gen", "general"):
        return solve(a, b)
    if assume_a in ("sym", "symmetric"):
        return solve(_symmetric(as_array(a), lower), b)
    if assume_a in ("pos", "positive definite"):
        return _with_factor(cholesky(a, upper=not lower), b, lower)
    raise UntraceableError(f"the compiler does not know solve for a matrix that is {assume_a}")


def _symmetric(a: Any, lower: bool) -> Any:
    half = np.tri(len(a), dtype=bool)
    return np.where(half if lower else half.T, a, a.T)


@routine("numpy.linalg.inv")
@_each_matrix
def _inv(a: Any) -> Any:
    return solve(a, np.eye(len(a)))


def solve_triangular(a: Any, b: Any, trans: Any = 0, lower: bool = False) -> Any:
    a, b = as_array(a), as_array(b)
    a, lower = (a, lower) if trans in (0, "N") else (a.T, not lower)
    step = -1 if lower else 1
    whole = np.column_stack([a[::step, ::step], b[::step]])
    return _substitute([row[k:] for k, row in enumerate(whole)])[::step].reshape(b.shape).copy()


@routine("numpy.linalg.det")
@_each_matrix
def _det(a: Any) -> Value:
    """Its slopes are right at a singular matrix too."""
    if len(a) == 1:
        return a[0, 0]
    if len(a) == 2:
        return apply("minor", *np.ravel(a))
    if len(a) == 3:  # no division and no choice
        return a[0] @ as_array([_det(a[1:, columns]) for columns in ([1, 2], [2, 0], [0, 1])])
    empty = np.all(a[:, 0] == 0)  # then the last column goes first, to give a pivot
    swapped = a[:, [-1, *range(1, len(a) - 1), 0]]
    row, sign, rest = _clear_column(np.where(empty, swapped, a))
    return np.where(empty, -sign, sign) * row[0] * _det(rest)


@routine("numpy.linalg.slogdet")
@_each_matrix
def _slogdet(a: Any) -> Slogdet:
    rows, sign = _eliminate(a)
    pivots = as_array([row[0] for row in rows])
    return Slogdet(sign * np.prod(np.sign(pivots)), np.sum(np.log(np.abs(pivots))))


@routine("numpy.linalg.cholesky")
@_each_matrix
def cholesky(a: Any, *, upper: bool = False) -> Any:
    rest, columns = a.T if upper else a, []
    for k in range(len(a)):
        _require(rest[0, 0] > 0, "not positive definite")
        column = rest[:, 0] / np.sqrt(rest[0, 0])
        rest = rest[1:, 1:] - np.outer(column[1:], column[1:])
        columns.append(np.concatenate([np.zeros(k), column]))
    return np.stack(columns, axis=int(not upper))


def _with_factor(factor: Any, b: Any, lower: bool) -> Any:
    triangle = as_array(factor) if lower else as_array(factor).T
    return solve_triangular(triangle, solve_triangular(triangle, b, lower=True), "T", lower=True)


@_each_matrix
def _eigh(a: Any, UPLO: str = "L") -> Eigh:
    size = len(a)
    if size > LARGEST_BY_ROTATIONS:
        raise UntraceableError(f"the compiler finds eigenvalues up to {LARGEST_BY_ROTATIONS} rows")
    matrix, vectors = [list(row) for row in _symmetric(a, UPLO == "L")], np.eye(size).tolist()
    sweeps = 1 if size == 2 else 4 + size // 2 + 1  # the error is squared by each
    for p, q in list(itertools.combinations(range(size), 2)) * sweeps:
        gap, off = matrix[q][q] - matrix[p][p], matrix[p][q]
        below = gap + np.copysign(np.hypot(gap, 2 * off), gap)
        tangent = 2 * off / np.where(below == 0, 1.0, below)
        cosine = (1 + tangent**2) ** -0.5
        matrix[p][p], matrix[q][q] = matrix[p][p] - tangent * off, matrix[q][q] + tangent * off
        for row in [*(matrix[k] for k in range(size) if k not in (p, q)), *vectors]:
            row[p], row[q] = (
                cosine * (row[p] - tangent * row[q]),
                cosine * (row[q] + tangent * row[p]),
            )
        matrix[p][q] = matrix[q][p] = 0.0
        for k in set(range(size)) - {p, q}:
            matrix[p][k], matrix[q][k] = matrix[k][p], matrix[k][q]
    values = as_array([matrix[k][k] for k in range(size)])
    return Eigh(np.sort(values), get(as_array(vectors), (slice(None), np.argsort(values))))


ROUTINES["numpy.linalg.eigh"] = _eigh
ROUTINES["numpy.linalg.eigvalsh"] = lambda a, UPLO="L": _eigh(a, UPLO)[0]
IN_SCIPY: dict[str, Callable[..., Any]] = {
    "inv": _inv,
    "det": _det,
    "solve_triangular": solve_triangular,
    "cholesky": lambda a, lower=False: cholesky(a, upper=not lower),
    "cho_factor": lambda a, lower=False: (cholesky(a, upper=not lower), lower),
    "eigh": lambda a: _eigh(a),
    "eigvalsh": lambda a: _eigh(a)[0],
}
ROUTINES.update({f"scipy.linalg.{name}": of_finite(f) for name, f in IN_SCIPY.items()})
ROUTINES["scipy.linalg.cho_solve"] = lambda factor, b, **check: of_finite(_with_factor)(
    factor[0], b, factor[1], **check
)


@routine("numpy.linalg.matrix_power")
def _matrix_power(a: Any, n: int) -> Any:
    if (n := int(n)) < 0:
        return _matrix_power(_inv(a), -n)
    squares = itertools.accumulate(range(n.bit_length() - 1), lambda m, _: m @ m, initial=a)
    return reduce(np.matmul, [m for k, m in enumerate(squares) if n >> k & 1] or [np.eye(len(a))])


@method("scipy.linalg.expm")
def _expm(interpreter: Any, _: Any, name: str, a: Any) -> Any:
    return _each_matrix(partial(interpreter.through, _exponential))(a)


def _exponential(a: Any) -> Any:
    """Taylor's series of a small multiple, squared back. It is traced, so the loop stays one.

    Each 1 on the diagonal is kept apart, or it would swamp a slow rate beside fast ones. It is
    added in once that entry has fallen to a half, so that what decays keeps its digits too.
    """
    size = np.max(np.sum(np.abs(a), axis=1))
    halvings = int(np.maximum(np.log2(size) + 3, 0)) if size < math.inf else 0
    small = a * np.exp2(-halvings)
    rest = small / 12
    for k in range(11, 0, -1):
        rest = (small + small @ rest) / k
    ones = np.ones(len(a), int)
    for _ in range(halvings):
        rest = rest @ rest + rest * np.add.outer(ones, ones)
        fallen = np.where(np.diag(rest) < -0.5, ones, 0)
        rest = rest + np.diag(fallen)
        ones = ones - fallen
    return rest + np.diag(ones)
