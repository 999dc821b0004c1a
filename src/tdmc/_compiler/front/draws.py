"""A stand-in for `numpy.random.Generator` whose draws are nodes of a graph."""

import math
from collections.abc import Callable, Sequence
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
)
from tdmc._compiler.loops import Loop

LARGEST_RANGE = 2**32  # keeps the bias of floor(u * range) below one part in a million
WORDS = {"uniform": 1, "exponential": 1, "gamma_draw": 4, "poisson_draw": 3, "binomial_draw": 3}


class Stream:
    """One walker's generator. `state` is what it has come to, and `spare` a normal left over."""

    def __init__(self, graph: Graph, state: Sequence[Value]) -> None:
        self.graph, self.state = graph, tuple(state)
        self.spare: Node | None = None

    def generator(self) -> "Generator":
        self.spare = None
        return Generator(self)

    def words(self, count: int) -> list[Node]:
        found = []
        for _ in range(count):
            step = self.graph.node("advance", *self.state, kind="tuple")
            word, *state = (self.graph.node("item", step, kind="word", detail=k) for k in range(5))
            self.state = tuple(state)
            found.append(word)
        return found

    def _one(self, op: str, *parameters: Value) -> Node:
        if op != "normal":
            return self.graph.node(op, *map(real, parameters), *self.words(WORDS[op]))
        draw, self.spare = self.spare, None
        if draw is None:
            pair = self.graph.node(
                "normal_pair", self._one("exponential"), *self.words(1), kind="tuple"
            )
            draw, self.spare = (self.graph.node("item", pair, detail=k) for k in range(2))
        return draw

    def draws(self, op: str, count: int, parameters: Sequence[Flat]) -> Flat:
        lines = [flat.spread(parameter, count) for parameter in parameters]
        if count <= (flat.SHORT if not parameters else flat.FEW):
            columns = [flat.scalars(line) for line in lines]
            return flat.line(
                self._one(op, *(column[k] for column in columns)) for k in range(count)
            )
        graph, each = self.graph, 2 if op == "normal" else 1
        rounds, loaders = -(-count // each), [flat.loader(line, graph) for line in lines]
        blank = graph.node("empty", self.state[0], size=rounds * each)
        loop = Loop(graph, rounds)
        try:
            self.state, self.spare = tuple(loop.carry(word, word) for word in self.state), None
            found = loop.carry(blank, blank)
            for k in range(each):
                place = each * loop.counter + k
                draw = self._one(op, *(load(place) for load in loaders))
                found = flat.store(graph, found, flat.line([place]), flat.line([draw]), True)
            *state, found = loop.close([*self.state, found])
        finally:
            loop.abandon()
        self.state = tuple(state)
        return flat.take(found, np.arange(count))


class MadeUp(Stream):
    """Draws that are plain arithmetic on a count, so that NumPy can be given the very same.

    Each is possible and depends on every parameter. Its law does not matter.
    """

    FORMULAS: dict[str, Callable[..., Value]] = {  # noqa: RUF012
        "uniform": lambda u: u,
        "exponential": lambda u: 2 * u,
        "normal": lambda u: 4 * u - 2,
        "gamma_draw": lambda u, shape: 2 * u * shape,
        "poisson_draw": lambda u, mean: np.floor(2 * u * mean + u),
        "binomial_draw": lambda u, n, p: np.floor(n * p + u),
    }

    def __init__(self, graph: Graph) -> None:
        super().__init__(graph, [1.0])

    def draws(self, op: str, count: int, parameters: Sequence[Flat]) -> Flat:
        def draw(number: Value, *values: Value) -> Value:
            return self.FORMULAS[op]((first + number) ** 2 * 0.6180339887498949 % 1, *values)

        (first,), self.state = self.state, (self.state[0] + count,)
        if count > flat.SHORT and not is_symbolic([first, *parameters]):
            return np.asarray(draw(np.arange(count), *parameters))
        return flat.each(draw, np.arange(float(count)), *parameters)


class Generator:
    """The usual methods of NumPy's Generator, with the same arguments."""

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
        valid = np.all(valid)
        self._stream.graph.require(
            valid if isinstance(valid, Node) else bool(valid), f"asked for a draw with {problem}"
        )

    def _scale(self, scale: Any) -> Any:
        self._require(as_array(scale) >= 0, "a negative or nan scale")
        return as_array(scale)

    def _positive(self, value: Any, name: str) -> Any:
        self._require(as_array(value) > 0, f"{name} that is not positive")
        return as_array(value)

    def random(self, size: Any = None) -> Any:
        return self._draw("uniform", size)

    def uniform(self, low: Any = 0.0, high: Any = 1.0, size: Any = None) -> Any:
        return np.add(
            low, self._scale(np.subtract(high, low)) * self.random(_shape(size, low, high))
        )

    def standard_normal(self, size: Any = None) -> Any:
        return self._draw("normal", size)

    def normal(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        return as_array(loc) + self._scale(scale) * self.standard_normal(_shape(size, loc, scale))

    def lognormal(self, mean: Any = 0.0, sigma: Any = 1.0, size: Any = None) -> Any:
        return np.exp(self.normal(mean, sigma, size))

    def multivariate_normal(
        self, mean: Any, cov: Any, size: Any = None, *, method: str = ""
    ) -> Any:
        cov = rest = as_array(cov) * 1.0
        noise, columns = 1e-13 * np.max(np.abs(cov)), []
        for k in range(len(cov)):  # Cholesky's method, for a matrix that may be singular
            usable = rest[k, k] > 1e-13 * cov[k, k]
            columns.append(
                np.where(
                    usable & (np.arange(len(cov)) >= k),
                    rest[k] / np.sqrt(np.where(usable, rest[k, k], 1)),
                    0.0,
                )
            )
            rest = rest - np.outer(columns[-1], columns[-1])
        self._require(
            np.abs(rest) <= 1e6 * noise, "a covariance that is not symmetric and positive"
        )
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
        return (self._scale(a) > 0) * self.standard_exponential(_shape(size, a)) ** np.divide(
            1, a + np.equal(a, 0)
        )

    def triangular(self, left: Any, mode: Any, right: Any, size: Any = None) -> Any:
        rise, fall = self._scale(np.subtract(mode, left)), self._scale(np.subtract(right, mode))
        width, u = self._positive(rise + fall, "a width"), self.random(_shape(size, rise, fall))
        rising, falling = np.sqrt(u * width * rise), np.sqrt((1 - u) * width * fall)
        return np.where(u * width <= rise, left + rising, right - falling)

    def pareto(self, a: Any, size: Any = None) -> Any:
        return np.expm1(self.standard_exponential(_shape(size, a)) / self._positive(a, "a shape"))

    def standard_gamma(self, shape: Any, size: Any = None) -> Any:
        shape = as_array(shape)
        self._require((shape >= 0) & (shape < math.inf), "a negative or nan shape")
        return self._draw("gamma_draw", size, shape)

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
        return 1 / (1 + np.exp(self._log_gamma(b, size) - self._log_gamma(a, size)))

    def dirichlet(self, alpha: Any, size: Any = None) -> Any:
        alpha = self._scale(alpha)
        logs = self._log_gamma(np.where(alpha == 0, 1e-300, alpha), (*_shape(size), len(alpha)))
        parts = np.exp(logs - np.max(logs, axis=-1, keepdims=True))
        return parts / np.sum(parts, axis=-1, keepdims=True)

    def integers(
        self, low: Any, high: Any = None, size: Any = None, dtype: Any = int, endpoint: bool = False
    ) -> Any:
        first, stop = (
            elementwise(truncated, end) for end in ((0, low) if high is None else (low, high))
        )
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
        self._require((lam >= 0) & (lam < math.inf), "a negative or nan mean")
        return _counts(self._draw("poisson_draw", size, lam))

    def negative_binomial(self, n: Any, p: Any, size: Any = None) -> Any:
        p = as_array(p)
        self._require((p > 0) & (p <= 1), "a probability outside (0, 1]")
        return self.poisson(
            self.gamma(self._positive(n, "a number of successes"), (1 - p) / p, size)
        )

    def binomial(self, n: Any, p: Any, size: Any = None) -> Any:
        n, p = as_array(n), as_array(p)
        self._require((n >= 0) & (n < math.inf), "a negative or nan number of trials")
        self._require((p >= 0) & (p <= 1), "a probability outside [0, 1]")
        return _counts(self._draw("binomial_draw", size, elementwise(truncated, n), p))

    def multinomial(self, n: Any, pvals: Any, size: Any = None) -> Any:
        """The last class takes what the others leave, whatever its entry says."""
        chances, left, counts = list(np.moveaxis(as_array(pvals), -1, 0)), 1.0, []
        valid = (
            np.all(as_array(pvals) >= 0)
            & np.all(as_array(pvals) <= 1)
            & np.all(sum(chances[:-1]) <= 1 + 1e-12)
        )
        self._require(valid, "probabilities that are negative or add up to more than 1")
        n = np.broadcast_to(elementwise(truncated, n), _shape(size, n, chances[0]))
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
    shape = np.broadcast_shapes(*map(shape_of, parameters)) if parameters else ()
    if size is None:
        return shape
    asked = tuple(map(int, size)) if isinstance(size, tuple | list) else (int(size),)
    if np.broadcast_shapes(shape, asked) != asked:
        raise ValueError(f"shape mismatch: parameters of shape {shape} do not fit size {asked}")
    return asked


class Rehearsal:
    """Stands in for a NumPy Generator, and gives the draws of `MadeUp`."""

    def __init__(self) -> None:
        self._made_up, self._real = MadeUp(Graph()).generator(), np.random.default_rng(0)

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        return np.random.Generator  # SciPy asks

    def __getattr__(self, name: str) -> Callable[..., Any]:
        def draw(*args: Any, **options: Any) -> Any:
            if name == "shuffle":
                return self._made_up.shuffle(*args)
            like = getattr(self._real, name)(*args, **options)
            found = np.asarray(getattr(self._made_up, name)(*args, **options))
            for requirement in self._made_up._stream.graph.requirements:
                raise ValueError(requirement.problem)  # where NumPy only warns
            return found.astype(like.dtype) if isinstance(like, np.ndarray) else type(like)(found)

        return draw
