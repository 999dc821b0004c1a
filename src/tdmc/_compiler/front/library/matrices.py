"""Small linear algebra: elimination, Cholesky's factor, Jacobi's rotations and the exponential."""

import itertools
from collections.abc import Callable
from functools import reduce, wraps
from typing import Any, NamedTuple

import numpy as np

from tdmc._compiler import flat
from tdmc._compiler.front.arrays import as_array, graph_of
from tdmc._compiler.front.dispatch import ROUTINES, routine
from tdmc._compiler.front.indexing import get
from tdmc._compiler.graph import UntraceableError, Value

LARGEST_BY_MINORS, LARGEST_BY_ROTATIONS = 5, 6
SQUARINGS = 24


class Slogdet(NamedTuple):
    sign: Any
    logabsdet: Any


class Eigh(NamedTuple):
    eigenvalues: Any
    eigenvectors: Any


def _each_matrix(function: Callable[..., Any]) -> Callable[..., Any]:
    """NumPy takes a stack of matrices too."""

    @wraps(function)
    def on_stack(a: Any, *args: Any, check_finite: bool = True, **options: Any) -> Any:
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


def _require(holds: Value, problem: str) -> None:
    error = np.linalg.LinAlgError(f"Matrix is {problem}")
    if (graph := graph_of(holds)) is not None:
        graph.require(holds, f"met a matrix that is {problem}", error)
    elif not holds:
        raise error


def _eliminate(matrix: Any) -> tuple[list[Any], Value]:
    """Gauss's method, with pivots: each row from its diagonal on, and the sign of the swaps."""
    rows = []
    sign: Value = 1.0
    while len(matrix) > 1:
        chosen = (np.arange(len(matrix)) == np.argmax(np.abs(matrix[:, 0])))[:, None]
        rows.append(pivot := np.sum(np.where(chosen, matrix, 0.0), axis=0))
        rest = np.where(chosen[1:], matrix[0], matrix[1:])
        sign = np.where(chosen[0, 0], sign, -sign)
        matrix = rest[:, 1:] - np.outer(
            rest[:, 0] / np.where(pivot[0] == 0, 1.0, pivot[0]), pivot[1:]
        )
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
def _scipy_solve(
    a: Any, b: Any, *, assume_a: Any = None, lower: bool = False, check_finite: bool = True
) -> Any:
    return solve(a if assume_a in (None, "gen", "general") else _symmetric(as_array(a), lower), b)


def _symmetric(a: Any, lower: bool) -> Any:
    half = np.tri(len(a), dtype=bool)
    return np.where(half if lower else half.T, a, a.T)


@routine("numpy.linalg.inv", "scipy.linalg.inv")
@_each_matrix
def _inv(a: Any) -> Any:
    return solve(a, np.eye(len(a)))


@routine("scipy.linalg.solve_triangular")
def solve_triangular(
    a: Any, b: Any, trans: Any = 0, lower: bool = False, *, check_finite: bool = True
) -> Any:
    a, b = as_array(a), as_array(b)
    a, lower = (a, lower) if trans in (0, "N") else (a.T, not lower)
    step = -1 if lower else 1
    whole = np.column_stack([a[::step, ::step], b[::step]])
    return _substitute([row[k:] for k, row in enumerate(whole)])[::step].reshape(b.shape).copy()


@routine("numpy.linalg.det", "scipy.linalg.det")
@_each_matrix
def _det(a: Any) -> Value:
    if len(a) > LARGEST_BY_MINORS:
        rows, sign = _eliminate(a)
        return sign * np.prod(as_array([row[0] for row in rows]))
    minors: dict[tuple[int, ...], Value] = {(): 1.0}  # no division, so its slope is right at 0 too
    for row in range(len(a)):
        for columns in itertools.combinations(range(len(a)), row + 1):
            terms = [
                (-1) ** (row + k) * a[row, column] * minors[columns[:k] + columns[k + 1 :]]
                for k, column in enumerate(columns)
            ]
            minors[columns] = flat.total(terms)
    return minors[tuple(range(len(a)))]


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


@routine("scipy.linalg.cholesky")
def _scipy_cholesky(a: Any, lower: bool = False, *, check_finite: bool = True) -> Any:
    return cholesky(a, upper=not lower)


@routine("scipy.linalg.cho_factor")
def _cho_factor(a: Any, lower: bool = False, *, check_finite: bool = True) -> Any:
    return cholesky(a, upper=not lower), lower


@routine("scipy.linalg.cho_solve")
def _cho_solve(factor: Any, b: Any, *, check_finite: bool = True) -> Any:
    triangle = as_array(factor[0]) if factor[1] else as_array(factor[0]).T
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


for _package in "numpy", "scipy":
    ROUTINES[f"{_package}.linalg.eigh"] = lambda a, *, UPLO="L": _eigh(a, UPLO)
    ROUTINES[f"{_package}.linalg.eigvalsh"] = lambda a, *, UPLO="L": _eigh(a, UPLO)[0]


@routine("numpy.linalg.matrix_power")
def _matrix_power(a: Any, n: int) -> Any:
    if (n := int(n)) < 0:
        return _matrix_power(_inv(a), -n)
    squares = itertools.accumulate(range(n.bit_length() - 1), lambda m, _: m @ m, initial=a)
    return reduce(np.matmul, [m for k, m in enumerate(squares) if n >> k & 1] or [np.eye(len(a))])


@routine("scipy.linalg.expm")
@_each_matrix
def _expm(a: Any) -> Any:
    """Taylor's series of a small multiple, squared back. The 1 is kept apart, or it would swamp."""
    halvings = np.maximum(np.ceil(np.log2(np.max(np.sum(np.abs(a), axis=1)) + 1e-300)) + 2, 0.0)
    _require(halvings <= SQUARINGS, "too large to take its exponential")
    small = a * np.exp2(-halvings)
    excess = reduce(lambda rest, k: (small + small @ rest) / k, range(11, 0, -1), small / 12)
    for k in range(SQUARINGS):
        excess = np.where(k < halvings, 2 * excess + excess @ excess, excess)
    return np.eye(len(a)) + excess
