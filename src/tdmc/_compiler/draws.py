"""A stand-in for `numpy.random.Generator` whose draws are nodes of a graph.

A method that is missing here sends the function to the slow path, which has a real Generator.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from tdmc._compiler.arrays import elementwise, entries, has_nodes, matmul, pick, plain, symbolic
from tdmc._compiler.graph import Node, UntraceableError, Value, real, where

LARGEST_RANGE = 2**32  # keeps the bias of floor(u * range) below one part in a million


class Stream:
    """The 64-bit words that one walker's generator will give next."""

    def __init__(self, state: Sequence[Node]) -> None:
        self.graph = state[0].graph
        self.state = list(state)  # after all the words asked for so far, on any branch
        self.words: list[Node] = []

    def __getitem__(self, position: int) -> Node:
        while position >= len(self.words):
            step = self.graph.node("advance", *self.state, kind="tuple")
            word, *self.state = (
                self.graph.node("item", step, kind="word", detail=k) for k in range(5)
            )
            self.words.append(word)
        return self.words[position]

    def generator(self, position: int | None = None) -> "Generator":
        """Draws from `position` on. By default, from the first word that nothing has used."""
        return Generator(self, len(self.words) if position is None else position)


class Generator:
    """The usual methods of NumPy's Generator, with the same arguments."""

    def __init__(self, stream: Stream, position: int) -> None:
        self._stream, self._position = stream, position
        self._node = stream.graph.node
        self._spare_normal: Node | None = None

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        raise UntraceableError(f"the compiler does not know rng.{name}")

    def words(self, count: int) -> list[Node]:
        self._position += count
        return [self._stream[k] for k in range(self._position - count, self._position)]

    def _each(self, draw: Callable[..., Value], size: Any, *parameters: Any) -> Any:
        shape = np.broadcast_shapes(*map(np.shape, parameters)) if size is None else size
        result = np.empty(shape, dtype=object)
        columns = [entries(np.broadcast_to(plain(p), result.shape)) for p in parameters]
        for k in range(result.size):
            result.flat[k] = draw(*[real(column[k]) for column in columns])
        return symbolic(result)

    def _checked(self, value: Value, valid: Value, problem: str) -> Value:
        self._stream.graph.require(valid, f"asked for a draw with {problem}")
        return value

    def _scale(self, scale: Value) -> Value:
        return self._checked(scale, scale >= 0, "a negative or nan scale")

    def _uniform(self) -> Node:
        return self._node("uniform", *self.words(1))

    def _exponential(self) -> Node:
        return self._node("exponential", *self.words(1))

    def _normal(self) -> Node:
        draw, self._spare_normal = self._spare_normal, None
        if draw is None:
            pair = self._node("normal_pair", self._exponential(), *self.words(1), kind="tuple")
            draw, self._spare_normal = (self._node("item", pair, detail=k) for k in range(2))
        return draw

    def _gamma(self, shape: Value) -> Value:
        draw = self._node("gamma_draw", shape, *self.words(3))
        return self._checked(draw, (shape >= 0) & (shape < math.inf), "a negative or nan shape")

    def random(self, size: Any = None) -> Any:
        return self._each(self._uniform, size)

    def uniform(self, low: Any = 0.0, high: Any = 1.0, size: Any = None) -> Any:
        return self._each(lambda a, b: a + self._scale(b - a) * self._uniform(), size, low, high)

    def standard_normal(self, size: Any = None) -> Any:
        return self._each(self._normal, size)

    def normal(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        return self._each(lambda m, s: m + self._scale(s) * self._normal(), size, loc, scale)

    def lognormal(self, mean: Any = 0.0, sigma: Any = 1.0, size: Any = None) -> Any:
        return np.exp(self.normal(mean, sigma, size))

    def multivariate_normal(self, mean: Any, cov: Any, size: Any = None) -> Any:
        if has_nodes(cov):
            raise UntraceableError("its covariance depends on the state", "Multiply by its root")
        values, vectors = np.linalg.eigh(np.asarray(cov, dtype=float))
        valid = np.allclose(cov, np.transpose(cov)) and values[0] >= -1e-8 * abs(values[-1])
        self._checked(cov, bool(valid), "a covariance that is not symmetric and positive")
        normals = self.standard_normal((*np.empty(() if size is None else size).shape, len(values)))
        return np.add(mean, matmul(normals, (vectors * np.sqrt(np.abs(values))).T))

    def standard_exponential(self, size: Any = None) -> Any:
        return self._each(self._exponential, size)

    def exponential(self, scale: Any = 1.0, size: Any = None) -> Any:
        return self._each(lambda s: self._scale(s) * self._exponential(), size, scale)

    def laplace(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        def draw(centre: Value, spread: Value) -> Value:
            return centre + self._scale(spread) * (self._exponential() - self._exponential())

        return self._each(draw, size, loc, scale)

    def standard_gamma(self, shape: Any, size: Any = None) -> Any:
        return self._each(self._gamma, size, shape)

    def gamma(self, shape: Any, scale: Any = 1.0, size: Any = None) -> Any:
        return self._each(lambda k, s: self._scale(s) * self._gamma(k), size, shape, scale)

    def chisquare(self, df: Any, size: Any = None) -> Any:
        return self._each(lambda k: 2 * self._gamma(k / 2), size, df)

    def standard_t(self, df: Any, size: Any = None) -> Any:
        return self._each(lambda k: self._normal() * np.sqrt(k / 2 / self._gamma(k / 2)), size, df)

    def standard_cauchy(self, size: Any = None) -> Any:
        return self._each(lambda: self._normal() / self._normal(), size)

    def beta(self, a: Any, b: Any, size: Any = None) -> Any:
        def log_gamma(shape: Value) -> Value:  # a gamma draw of small shape underflows
            self._checked(shape, shape > 0, "a shape that is not positive")
            return np.log(self._gamma(shape + 1)) - self._exponential() / shape

        return self._each(lambda a, b: 1 / (1 + np.exp(log_gamma(b) - log_gamma(a))), size, a, b)

    def integers(
        self, low: Any, high: Any = None, size: Any = None, *, endpoint: bool = False
    ) -> Any:
        def draw(first: Value, stop: Value) -> Value:
            first, count = np.trunc(first), np.trunc(stop) - np.trunc(first) + int(endpoint)
            if not isinstance(count, Node) and count > LARGEST_RANGE:
                raise UntraceableError("it draws integers from a range wider than 2**32")
            self._checked(count, (count > 0) & (count <= LARGEST_RANGE), "an empty or vast range")
            result = first + np.floor(count * self._uniform())
            if not has_nodes([first, count]) and count > 0:
                result.choices = range(int(first), int(first + count))
            return result

        return self._each(draw, size, *((0, low) if high is None else (low, high)))

    def choice(self, a: Any, size: Any = None, replace: bool = True, p: Any = None) -> Any:
        if not replace:
            raise UntraceableError("it draws without replacement")
        count = int(a) if np.ndim(a) == 0 else len(a)
        index = self.integers(count, size=size) if p is None else self._categorical(p, count, size)
        if np.ndim(a) == 0:
            return index
        chosen = np.stack([plain(pick(entry, a)) for entry in entries(index)])
        return symbolic(chosen.reshape((*np.shape(index), *np.shape(a)[1:])))

    def _categorical(self, p: Any, count: int, size: Any) -> Any:
        if np.shape(p) != (count,):
            raise ValueError("a and p must have the same size")
        p = elementwise(real, p)
        bounds = np.cumsum(p)
        valid = np.all(p >= 0) & (abs(bounds[-1] - 1) < 1.5e-8)
        self._checked(p, valid, "probabilities that are negative or do not add up to 1")

        def draw() -> Value:
            index = np.sum(bounds[:-1] <= self._uniform() * bounds[-1])
            if isinstance(index, Node):
                index.choices = range(count)
            return index

        return self._each(draw, size)

    def geometric(self, p: Any, size: Any = None) -> Any:
        def draw(p: Value) -> Value:
            self._checked(p, (p > 0) & (p <= 1), "a probability outside (0, 1]")
            return where(p == 1, 1.0, np.floor(-self._exponential() / np.log1p(-p)) + 1)

        return self._each(draw, size, p)

    def poisson(self, lam: Any = 1.0, size: Any = None) -> Any:
        def draw(mean: Value) -> Value:
            count = self._node("poisson_draw", mean, *self.words(3))
            return self._checked(count, (mean >= 0) & (mean < math.inf), "a negative or nan mean")

        return self._each(draw, size, lam)

    def binomial(self, n: Any, p: Any, size: Any = None) -> Any:
        def draw(n: Value, p: Value) -> Value:
            self._checked(n, (n >= 0) & (n < math.inf), "a negative or nan number of trials")
            self._checked(p, (p >= 0) & (p <= 1), "a probability outside [0, 1]")
            return self._node("binomial_draw", real(np.trunc(n)), p, *self.words(3))

        return self._each(draw, size, n, p)
