"""A stand-in for `numpy.random.Generator` whose draws are nodes of a graph."""

import math
import operator
from collections.abc import Sequence
from typing import Any

import numpy as np

from tdmc._compiler import flat
from tdmc._compiler.flat import Flat
from tdmc._compiler.front.arrays import (
    SymbolicArray,
    as_array,
    elementwise,
    flat_of,
    from_flat,
    is_symbolic,
    shape_of,
)
from tdmc._compiler.front.buffers import truncated
from tdmc._compiler.front.indexing import get
from tdmc._compiler.front.selections import Selection
from tdmc._compiler.graph import (
    ANY_INTEGER,
    Graph,
    Node,
    UntraceableError,
    Value,
    integer,
    real,
    span,
    where,
)
from tdmc._compiler.loops import Loop

LARGEST_RANGE = 2**32  # keeps the bias of floor(u * range) below one part in a million
LARGEST_MEAN = 2**63 - 10 * 2**31.5  # NumPy's, so that a Poisson draw fits an integer
WORDS = {"gamma_draw": 4, "poisson_draw": 3, "binomial_draw": 3}  # any other draw takes one
TOGETHER = 4  # normals, from two words, which fill the registers of single precision


class Stream:
    """One walker's generator. `state` is what it has come to."""

    def __init__(self, graph: Graph, state: Sequence[Value]) -> None:
        self.graph, self.state = graph, tuple(state)

    def generator(self) -> "Generator":
        return Generator(self)

    def words(self, count: int) -> list[Node]:
        found = []
        for _ in range(count):
            step = self.graph.node("advance", *self.state, kind="tuple")
            word, *state = (self.graph.node("item", step, kind="word", detail=k) for k in range(5))
            self.state = tuple(state)
            found.append(word)
        return found

    def _some(self, op: str, count: int, parameters: Sequence[Value]) -> list[Node]:
        """Normals come up to `TOGETHER` at a time, and other draws one at a time."""
        if op != "normal":
            return [self.graph.node(op, *map(real, parameters), *self.words(WORDS.get(op, 1)))]
        normals = self.graph.node("normals", *self.words(-(-count // 2)), kind="tuple")
        return [self.graph.node("item", normals, detail=k) for k in range(count)]

    def draws(self, op: str, count: int, parameters: Sequence[Flat]) -> Flat:
        lines = [flat.spread(parameter, count) for parameter in parameters]
        together = TOGETHER if op == "normal" else 1
        if count > (flat.FEW if parameters else flat.SHORT):
            return self._in_a_loop(op, count, lines, together)
        columns = [flat.scalars(line) for line in lines]
        found: list[Node] = []
        for k in range(0, count, together):
            found += self._some(op, min(together, count - k), [column[k] for column in columns])
        return flat.line(found)

    def _in_a_loop(self, op: str, count: int, lines: Sequence[Flat], together: int) -> Flat:
        graph, rounds = self.graph, -(-count // together)
        loaders = [flat.loader(line, graph) for line in lines]
        blank = graph.node("empty", self.state[0], size=rounds * together)
        loop = Loop(graph, rounds)
        try:
            self.state = tuple(loop.carry(word, word) for word in self.state)
            found = loop.carry(blank, blank)
            draws = self._some(op, together, [load(loop.counter) for load in loaders])
            places = [loop.counter + k * rounds if k else loop.counter for k in range(together)]
            found = flat.store(graph, found, flat.line(places), flat.line(draws), True)
            *state, found = loop.close([*self.state, found])
        finally:
            loop.abandon()
        self.state = tuple(state)
        return flat.take(found, np.arange(count))


class Generator:
    """The usual methods of NumPy's Generator, which accept and refuse the same arguments.

    So a nan often passes. -0.0 does too, unlike in NumPy, since here an integer 0 may have a sign.
    """

    def __init__(self, stream: Stream) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        raise UntraceableError(f"the compiler does not know rng.{name}")

    def _draw(self, op: str, size: Any, *parameters: Any) -> Any:
        shape = _shape(size, *parameters)
        found = self._stream.draws(op, math.prod(shape), [flat_of(p, shape) for p in parameters])
        return from_flat(None, found, shape)

    def _require(self, valid: Any, problem: str) -> None:
        if valid is True or valid is np.True_:
            return
        valid = np.all(valid)
        self._stream.graph.require(
            valid if isinstance(valid, Node) else bool(valid), f"asked for a draw with {problem}"
        )

    def _refuse(self, invalid: Any, problem: str) -> None:
        self._require(np.logical_not(invalid), problem)

    def _scale(self, scale: Any, name: str = "scale") -> Any:
        scale = as_array(scale)
        self._refuse(scale < 0, f"a negative {name}")
        return scale

    def _positive(self, value: Any, name: str) -> Any:
        self._refuse(as_array(value) <= 0, f"{name} that is not positive")
        return as_array(value)

    def _whole(self, value: Any) -> Any:
        self._require(np.abs(as_array(value)) <= 2.0**63, "a count that is nan or vast")
        return elementwise(truncated, as_array(value))

    def random(self, size: Any = None) -> Any:
        return self._draw("uniform", size)

    def uniform(self, low: Any = 0.0, high: Any = 1.0, size: Any = None) -> Any:
        width = np.subtract(high, low)
        self._require((width >= 0) & (width < math.inf), "a range that is negative or not finite")
        return np.add(low, width * self.random(_shape(size, low, high)))

    def standard_normal(self, size: Any = None) -> Any:
        return self._draw("normal", size)

    def normal(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        return as_array(loc) + self._scale(scale) * self.standard_normal(_shape(size, loc, scale))

    def lognormal(self, mean: Any = 0.0, sigma: Any = 1.0, size: Any = None) -> Any:
        return np.exp(self.normal(mean, sigma, size))

    def multivariate_normal(
        self, mean: Any, cov: Any, size: Any = None, *, method: str = "svd"
    ) -> Any:
        if method not in ("svd", "eigh", "cholesky") or shape_of(cov) != 2 * shape_of(mean):
            raise ValueError("mean, cov and method do not fit")
        cov = rest = as_array(cov) * 1.0
        tolerance, columns = 1e-8 + 1e-7 * np.max(np.abs(cov)), []
        for k in range(len(cov)):  # Cholesky's method, for a matrix that may be singular
            usable = rest[k, k] > 1e-13 * cov[k, k]
            self._require(usable | (method != "cholesky"), "a covariance that is singular")
            columns.append(
                np.where(
                    usable & (np.arange(len(cov)) >= k),
                    rest[k] / np.sqrt(np.where(usable, rest[k, k], 1)),
                    0.0,
                )
            )
            rest = rest - np.outer(columns[-1], columns[-1])
        self._require(np.abs(rest) <= tolerance, "a covariance that is not symmetric and positive")
        return as_array(mean) + self.standard_normal((*_shape(size), len(cov))) @ np.stack(columns)

    def standard_exponential(self, size: Any = None) -> Any:
        return self._draw("exponential", size)

    def exponential(self, scale: Any = 1.0, size: Any = None) -> Any:
        return self._scale(scale) * self.standard_exponential(_shape(size, scale))

    def laplace(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        first, second = (self.standard_exponential(_shape(size, loc, scale)) for _ in range(2))
        return as_array(loc) + self._scale(scale) * (first - second)

    def logistic(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        u = self.random(_shape(size, loc, scale))
        return as_array(loc) + self._scale(scale) * np.log(u / (1 - u))

    def gumbel(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        return as_array(loc) - self._scale(scale) * np.log(
            self.standard_exponential(_shape(size, loc, scale))
        )

    def rayleigh(self, scale: Any = 1.0, size: Any = None) -> Any:
        return self._scale(scale) * np.sqrt(2 * self.standard_exponential(_shape(size, scale)))

    def weibull(self, a: Any, size: Any = None) -> Any:
        a = self._scale(a, "shape")
        return (a != 0) * self.standard_exponential(_shape(size, a)) ** (1 / (a + (a == 0)))

    def triangular(self, left: Any, mode: Any, right: Any, size: Any = None) -> Any:
        disorder = np.greater(left, mode) | np.greater(mode, right) | np.equal(left, right)
        self._refuse(disorder, "a mode outside its range, or an empty range")
        rise, fall = np.subtract(mode, left), np.subtract(right, mode)
        width, u = np.subtract(right, left), self.random(_shape(size, rise, fall))
        rising, falling = np.sqrt(u * width * rise), np.sqrt((1 - u) * width * fall)
        return np.where(u <= rise / width, left + rising, right - falling)

    def pareto(self, a: Any, size: Any = None) -> Any:
        return np.expm1(self.standard_exponential(_shape(size, a)) / self._positive(a, "a shape"))

    def standard_gamma(self, shape: Any, size: Any = None) -> Any:
        shape = abs(self._scale(shape, "shape"))
        return elementwise(
            where, shape < math.inf, self._draw("gamma_draw", size, shape), shape * 1.0
        )

    def gamma(self, shape: Any, scale: Any = 1.0, size: Any = None) -> Any:
        return self._scale(scale) * self.standard_gamma(shape, _shape(size, shape, scale))

    def chisquare(self, df: Any, size: Any = None) -> Any:
        return 2 * self.standard_gamma(
            self._positive(df, "a number of degrees of freedom") / 2, size
        )

    def standard_t(self, df: Any, size: Any = None) -> Any:
        return self.standard_normal(_shape(size, df)) * np.sqrt(
            np.divide(df, self.chisquare(df, size))
        )

    def standard_cauchy(self, size: Any = None) -> Any:
        return self.standard_normal(size) / self.standard_normal(size)

    def _log_gamma(self, shape: Any, size: Any) -> Any:
        """A gamma draw of small shape would underflow."""
        shape = self._positive(shape, "a shape")
        return (
            np.log(self.standard_gamma(shape + 1, size)) - self.standard_exponential(size) / shape
        )

    def beta(self, a: Any, b: Any, size: Any = None) -> Any:
        size = _shape(size, a, b)
        odds = np.exp(self._log_gamma(b, size) - self._log_gamma(a, size))
        return elementwise(where, as_array(a) < math.inf, 1 / (1 + odds), math.nan)

    def dirichlet(self, alpha: Any, size: Any = None) -> Any:
        alpha = self._scale(alpha, "concentration")
        if len(shape_of(alpha)) != 1:
            raise ValueError("alpha must have one dimension")
        logs = self._log_gamma(np.where(alpha == 0, 1e-300, alpha), (*_shape(size), len(alpha)))
        parts = np.exp(logs - np.max(logs, axis=-1, keepdims=True))
        return parts / np.sum(parts, axis=-1, keepdims=True) * np.any(alpha != 0)

    def integers(
        self, low: Any, high: Any = None, size: Any = None, dtype: Any = int, endpoint: bool = False
    ) -> Any:
        first, stop = map(self._whole, (0, low) if high is None else (low, high))
        count = stop - first + int(endpoint)
        if np.dtype(dtype) not in (np.int32, np.int64) or (
            not is_symbolic(count) and np.any(count > LARGEST_RANGE)
        ):
            raise UntraceableError("it draws small integers, or from a range wider than 2**32")
        self._require((count > 0) & (count <= LARGEST_RANGE), "an empty or vast range")

        def rule(first: Value, count: Value, u: Value) -> Value:
            draw = integer(np.floor(count * u), (0, max((span(count) or ANY_INTEGER)[1] - 1, 0)))
            return draw if isinstance(first, int) and not first else first + draw

        return elementwise(rule, first, count, self.random(_shape(size, count)))

    def choice(self, a: Any, size: Any = None, replace: bool = True, p: Any = None) -> Any:
        a = as_array(a)
        count = a.count() if isinstance(a, Selection) else len(a) if shape_of(a) else a
        if replace or size is None:
            index = (
                self.integers(count, size=size) if p is None else self._categorical(p, count, size)
            )
        else:
            # The first to come, of clocks that ring at the rates p.
            waits, wanted = self.standard_exponential(int(count)), math.prod(_shape(size))
            p = np.ones(int(count)) if p is None else self._chances(p, count)
            self._require(np.sum(p > 0) >= wanted, "more choices than there are")
            index = np.argsort(waits / p)[:wanted].reshape(size)
        return get(a, index) if np.ndim(a) else index

    def _chances(self, p: Any, count: int) -> Any:
        p = as_array(p)
        if shape_of(p) != (count,):
            raise ValueError("a and p must have the same size")
        tolerance = np.finfo(p.dtype if p.dtype.kind == "f" else float).eps ** 0.5
        valid = np.all(p >= 0) & (abs(np.sum(p, dtype=float) - 1) <= tolerance)
        self._require(valid, "probabilities that are negative or do not add up to 1")
        return p.astype(float)

    def _categorical(self, p: Any, count: int, size: Any) -> Any:
        bounds = np.cumsum(self._chances(p, count))
        return np.sum(bounds[:-1] <= np.expand_dims(self.random(size) * bounds[-1], -1), axis=-1)

    def permutation(self, x: Any) -> Any:
        x = as_array(x)
        order = np.argsort(self.random(len(x) if shape_of(x) else int(x)))
        return get(x, order) if shape_of(x) else order

    def shuffle(self, x: Any) -> None:
        if not isinstance(x, np.ndarray | SymbolicArray):
            raise UntraceableError("it shuffles a list", "Make it an array")
        x[...] = self.permutation(x)

    def geometric(self, p: Any, size: Any = None) -> Any:
        p = as_array(p)
        self._require((p > 0) & (p <= 1), "a probability outside (0, 1]")
        waits = -self.standard_exponential(_shape(size, p)) / np.log1p(-p)
        return elementwise(integer, np.where(p == 1, 1.0, np.floor(waits) + 1))

    def poisson(self, lam: Any = 1.0, size: Any = None) -> Any:
        lam = as_array(lam)
        self._require((lam >= 0) & (lam <= LARGEST_MEAN), "a mean that is negative, nan or vast")
        return _counts(self._draw("poisson_draw", size, lam))

    def negative_binomial(self, n: Any, p: Any, size: Any = None) -> Any:
        n, p = as_array(n), as_array(p)
        self._require(n > 0, "a number of successes that is not positive")
        self._require((p > 0) & (p <= 1), "a probability outside (0, 1]")
        self._refuse((1 - p) / p * (n + 10 * np.sqrt(n)) > LARGEST_MEAN, "a vast mean")
        return self.poisson(np.where(p == 1, 0.0, self.gamma(n, (1 - p) / p, size)))

    def binomial(self, n: Any, p: Any, size: Any = None) -> Any:
        n, p = self._scale(self._whole(n), "number of trials"), as_array(p)
        self._require((p >= 0) & (p <= 1), "a probability outside [0, 1]")
        return _counts(self._draw("binomial_draw", size, n, p))

    def multinomial(self, n: Any, pvals: Any, size: Any = None) -> Any:
        """The last class takes what the others leave, whatever its entry says."""
        chances, left, counts = list(np.moveaxis(as_array(pvals), -1, 0)), 1.0, []
        valid = (
            np.all(as_array(pvals) >= 0)
            & np.all(as_array(pvals) <= 1)
            & np.all(sum(chances[:-1]) <= 1 + 1e-12)
        )
        self._require(valid, "probabilities that are negative or add up to more than 1")
        n = self._scale(self._whole(n), "number of trials")
        n = np.broadcast_to(n, _shape(size, n, chances[0]))
        for chance in chances[:-1]:
            counts.append(
                self.binomial(
                    n, np.where(chance < left, np.divide(chance, left), 1.0 * (chance > 0))
                )
            )
            n, left = n - counts[-1], left - chance
        return np.stack([*counts, n], axis=-1)


def _counts(draws: Any) -> Any:
    return elementwise(lambda draw: integer(draw, (0, math.inf)), draws)


def _shape(size: Any, *parameters: Any) -> tuple[int, ...]:
    shapes = [shape for shape in map(shape_of, parameters) if shape]
    shape = np.broadcast_shapes(*shapes) if shapes else ()
    if size is None:
        return shape
    is_one = not isinstance(size, tuple) and not np.ndim(size)
    asked = tuple(map(operator.index, [size] if is_one else size))
    if (shape and np.broadcast_shapes(shape, asked) != asked) or min(asked, default=0) < 0:
        raise ValueError(f"shape mismatch: parameters of shape {shape} do not fit size {asked}")
    return asked
