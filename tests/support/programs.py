"""Random programs with branches, loops, indexing and aliased views, to compare with NumPy's run.

Their arithmetic is exact or rounds alike everywhere, so that no tie can fall two ways.
"""

import linecache
import math
import random
from unittest import mock

import numpy as np
from harness import run_compiled
from numba_harness import generator, on_numba, run_on_numba

from tdmc._compiler import UntraceableError, flat
from tdmc._compiler.front.language import flow
from tdmc._model.jitted import RefusedError

TABLE = np.array([3.0, -1, 0.5, 2, -2.5, 4, 1, 0])
STATES = 21
SCALARS, INTEGERS, ARRAYS = "abc", "ijk", "uvw"


class Writer:
    """Arrays u, v and w have `size` entries, and m has that many in two rows."""

    RESULT = "np.concatenate([u, v, w, m.ravel(), row[:2], items, [a, b, c, i, j, k]])"
    MATRIX = "u.reshape(2, -1)"
    WHOLE = "int"
    PREAMBLE = ()

    def __init__(self, seed, brief=False):
        self.brief = brief
        self.rng = random.Random(seed)
        self.size, self.names, self.helper = self.rng.choice([4, 4, 4, 8, 20]), 0, False
        self.renames = self.rng.random() < 0.3  # a store may then be beyond the compiler

    def one(self, *options):
        option = self.rng.choice(options)
        return option() if callable(option) else option

    def integer(self, depth=2):
        if depth <= 0:
            return self.one(*INTEGERS, str(self.rng.randrange(-2, 5)))
        lower = lambda: self.integer(depth - 1)  # noqa: E731
        return self.one(
            lower,
            lambda: f"int({self.scalar(depth - 1)} * 2)",
            lambda: f"({lower()} {self.one('+', '-', '*', '^', '&')} {lower()})",
            lambda: f"({lower()} {self.one('%', '//')} {self.one('2', '3', '-3', '5')})",
            lambda: f"{self.one('min', 'max')}({lower()}, {lower()})",
            lambda: f"np.{self.one('argmax', 'argmin')}({self.array(depth - 1)})",
            lambda: f"({self.array(depth - 1)} > {self.scalar(0)}).sum()",
        )

    def index(self, length=None):
        length = length or self.size
        wild = self.rng.random() < 0.02  # out of range for some walkers
        return self.one(
            str(self.rng.randrange(-length, length)),
            f"{self.integer(1)} % {length + wild}",
            f"{self.integer(1)} % {length} - {self.one(1, length)}",
        )

    def indices(self):
        return f"[{self.index()}, {self.index()}]"

    def total(self, terms):
        return f"sum(({terms}), 0.0)"

    def scalar(self, depth=2):
        if depth <= 0:
            return self.one(*SCALARS, *SCALARS, str(self.rng.randrange(-4, 5) / 2))
        lower, array = lambda: self.scalar(depth - 1), lambda: self.array(depth - 1)
        return self.one(
            lower,
            lambda: f"({lower()} {self.one('+', '-')} {lower()})",
            lambda: f"({lower()} * {self.integer(0)})",
            lambda: f"{self.one(*ARRAYS)}[{self.index()}]",
            lambda: f"m[{self.index(2)}{self.one(', ', '][')}{self.index(self.size // 2)}]",
            lambda: f"{self.one('TABLE', 'row')}[{self.index(2)}]",
            lambda: f"items[{self.index(3)}]",
            lambda: f"({lower()} if {self.condition(depth - 1)} else {lower()})",
            lambda: f"{self.one('min', 'max')}({lower()}, {lower()})",
            lambda: f"{self.one('abs', 'np.floor', 'float')}({lower()})",
            lambda: f"{array()}.{self.one('sum', 'max', 'min')}()",
            lambda: f"{array()}[{array()} > {lower()}].sum()",
            lambda: f"{array()}[{self.integer(0)} : {self.integer(1)}].sum()",
            lambda: self.total(f"e - {self.scalar(0)} for e in {array()} if e < {lower()}"),
            lambda: f"helper({lower()}, {self.one(*ARRAYS)}, rng)" if self.helper else lower(),
        )

    def condition(self, depth=2):
        if depth <= 0 or self.rng.random() < 0.5:
            side = self.one(lambda: self.scalar, lambda: self.scalar, lambda: self.integer)
            return f"{side(depth - 1)} {self.one('<', '>', '<=', '>=', '==', '!=')} {side(0)}"
        lower = lambda: self.condition(depth - 1)  # noqa: E731
        return self.one(
            lambda: f"({lower()} {self.one('and', 'or')} {lower()})",
            lambda: f"(not {lower()})",
            lambda: f"{self.scalar(0)} < {self.scalar(1)} <= {self.scalar(0)}",
            lambda: f"np.{self.one('any', 'all')}({self.array(depth - 1)} > {self.scalar(0)})",
        )

    def array(self, depth=2):
        if depth <= 0:
            return self.one(*ARRAYS, *ARRAYS, "m.ravel()", "m.T.ravel()")
        lower = lambda: self.array(depth - 1)  # noqa: E731
        return self.one(
            lower,
            lambda: f"({lower()} {self.one('+', '-')} {self.one(lower, self.scalar(depth - 1))})",
            lambda: f"{lower()}{self.one('[::-1]', '.copy()', '[:]', '.cumsum()')}",
            lambda: f"np.roll({lower()}, {self.integer(0)})",
            lambda: f"np.where({lower()} > {self.scalar(0)}, {lower()}, {self.scalar(0)})",
            lambda: f"{lower()}[({lower()} * 2).astype({self.WHOLE}) % {self.size}]",
            lambda: f"({lower()} if {self.condition(0)} else {lower()})",
            lambda: f"np.{self.one('sort', 'abs')}({lower()})",
            f"np.zeros({self.size})",
        )

    def simple(self):
        """Values are brought back into a range in which sums are exact."""
        u, change = self.one(*ARRAYS), self.one("=", "+=", "-=")
        bounded = lambda: f"{self.scalar()} % 8"  # noqa: E731
        renamings = (
            lambda: f"{u} = {self.array(1)} % 8",
            lambda: f"{u} = {self.array(0)}{self.one('', '[::-1]')}",
            lambda: f"row = m[{self.index(2)}]",
            "u, v = v, u",
        )
        first, last = sorted(self.rng.sample(range(self.size), 2))
        return self.one(
            lambda: f"{self.one(*SCALARS)} {change} {bounded()}",
            lambda: f"{self.one(*SCALARS)} {change} {bounded()}",
            lambda: f"{self.one(*INTEGERS)} = {self.integer()} % 11 - 2",
            lambda: f"{u}[{self.index()}] {change} {bounded()}",
            lambda: f"{u}[{self.index()}] {change} {bounded()}",
            lambda: f"m[{self.index(2)}, {self.index(self.size // 2)}] {change} {bounded()}",
            lambda: f"m[{self.one('{}', ':, {} % 2').format(self.index(2))}] {change} {bounded()}",
            lambda: f"row[{self.index(2)}] {change} {bounded()}",
            lambda: f"items[{self.index(3)}] {change} {bounded()}",
            lambda: f"{u}[{first}:{last}] {change} {self.array(1)}[-{last - first}:] % 8",
            lambda: f"{u}[{self.array(1)} > {self.scalar(0)}] {change} {bounded()}",
            lambda: f"{u}[{self.integer(0)} :] {change} {bounded()}",
            lambda: f"{u}[{self.indices()}] {change} {bounded()}",
            lambda: f"{u} {change} {self.array()} % 8",
            "a, b = b, a",
            *renamings * self.renames,
        )

    def block(self, depth, in_loop, result):
        lines = []
        for _ in range(self.one(1, 1, 2, 2, 3)):
            lines += self.statement(depth, in_loop, result)
        return ["    " + line for line in lines]

    def statement(self, depth, in_loop, result):
        chance = self.rng.random()
        if depth <= 0 or chance < 0.45:
            if self.rng.random() < 0.2:
                leave = self.one(
                    *["break", "continue"] * 3 * in_loop, f"return {result}", f"return {result}"
                )
                rare = (
                    f"if {self.scalar(1)} == 1.5: raise ValueError",
                    f"assert {self.scalar(1)} != 2.5",
                )
                return [self.one(*[f"if {self.condition()}: {leave}"] * 12, *rare)]
            return [self.simple()]
        if chance < 0.7:
            lines = [f"if {self.condition()}:", *self.block(depth - 1, in_loop, result)]
            for head in self.one([], ["else:"], [f"elif {self.condition()}:", "else:"]):
                lines += [head, *self.block(depth - 1, in_loop, result)]
            return lines
        self.names += 1
        name, target = f"n{self.names}", self.one(*INTEGERS)
        lines = self.one(
            lambda: [f"for {target} in range({self.one('3', '6', '1, 8', '7, 0, -1')}):"],
            lambda: [f"for {target} in range({self.integer(0)} % 3, {self.integer(1)} % 7):"],
            lambda: [f"for {target}, {self.one(*SCALARS)} in enumerate({self.one(*ARRAYS)}[::2]):"],
            lambda: [
                f"{name} = 0",
                f"while {name} < 5 and {self.condition()}:",
                f"    {name} += 1",
            ],
            lambda: [
                f"{name} = {self.scalar(1)} % 4",
                "while True:",
                f"    {name} -= 1",
                f"    if {name} < 0: break",
            ],
        )
        lines += self.block(depth - 1, True, result)
        return lines + (
            ["else:", *self.block(0, in_loop, result)] if self.rng.random() < 0.15 else []
        )

    def text(self):
        shared = [
            f"m = {self.MATRIX}{self.one('', '.copy()')}",
            "row, items = m[1], [a, b, 1.0]",
            "i, j, k = 1, int(a), 3",
            *self.PREAMBLE,
        ]
        helper = ["v, w, b, c = u[::-1], u + 1, 0.5, -a", *shared]
        lines = [
            "def helper(a, u, rng=None):",
            *("    " + line for line in helper),
            *self.block(self.one(0, 1), False, "a + 0.0"),
            "    return b",
        ]
        self.helper = True
        result = self.RESULT
        start = [
            f"u, v = x{self.one('', '.copy()')}, {self.one('x[::-1]', 'x * 2')}",
            f"w = np.ones({self.size})",
            "a, b, c = x[0], x[1], 1.0",
        ]
        lines += ["def program(x, rng=None):", *("    " + line for line in [*start, *shared])]
        return "\n".join(
            [
                *lines,
                *self.block(
                    self.one(1, 1, 2) if self.brief else self.one(1, 2, 2, 3), False, result
                ),
                *self.block(1 - self.brief, False, result),
                f"    return {result}\n",
            ]
        )


class NumbaWriter(Writer):
    """Adds what only the Numba path takes, with indices and arguments that are now and then bad."""

    RESULT = "gathered(u, v, w, m, row, items, (a, b, c, 1.0 * i, 1.0 * j, 1.0 * k), pile, rng)"
    MATRIX = "np.ascontiguousarray(u).reshape(2, -1)"
    WHOLE = "np.int64"
    PREAMBLE = ("pile = [a]",)

    def indices(self):
        return f"np.array({super().indices()})"

    def total(self, terms):
        return f"sum([{terms}])"

    def wild(self):
        return self.one(self.index, self.index, lambda: self.integer(1))

    def draw(self):
        """Whole numbers, so that the arithmetic stays exact."""
        value = self.one(*[f"abs({self.scalar(0)})"] * 3, self.scalar(0))
        return self.one(
            f"rng.poisson({value})",
            f"rng.binomial({self.integer(0)} + 2, {value} / 8)",
            f"rng.geometric(({value} + 1) / 8)",
            f"rng.integers(-2, {self.integer(0)})",
            f"int(rng.{self.one('exponential', 'standard_gamma', 'rayleigh')}({value}))",
            f"int(rng.{self.one('normal', 'uniform', 'laplace')}(0, {value}))",
            f"int(rng.{self.one('wald', 'gamma', 'beta')}({value} + 0.5, 2) * 4)",
        )

    def scalar(self, depth=2):
        if depth <= 0 or self.rng.random() < 0.7:
            return super().scalar(depth)
        u = self.one(*ARRAYS)
        return self.one(
            lambda: f"{self.one(u, 'm', 'm.T')}.flat[{self.wild()}]",
            lambda: f"{self.one(u, 'm')}.take({self.wild()})",
            lambda: f"{u}[np.array([{self.wild()}, {self.index()}])].sum()",
            lambda: f"m[:, {u}[{self.one('::2', '::2', ':2')}] > {self.scalar(0)}].sum()",
            lambda: f"{u}[{u} > {self.scalar(0)}].max()",
            lambda: f"np.unique({u})[{self.integer(0)} % 2]",
            lambda: f"pile[{self.one('-1', '0', self.integer(0) + ' % 2')}]",
            lambda: f"float(len({self.one('pile', 'set(pile)')}))",
            lambda: f"float({self.integer(0)} {self.one('//', '%')} {self.integer(0)})",
            lambda: f"float({self.draw()})",
            lambda: f"float({self.draw()})",
        )

    def simple(self):
        if self.rng.random() < 0.7:
            return super().simple()
        u = self.one(*ARRAYS)
        return self.one(
            lambda: f"{self.one(u, 'm', 'm.T')}.flat[{self.wild()}] = {self.scalar()} % 8",
            lambda: f"pile.append({self.scalar()} % 8)",
            lambda: f"pile.insert({self.integer(0)}, {self.scalar(1)} % 8)",
            lambda: f"{self.one(*SCALARS)} = pile.pop()",
            lambda: f"{u}[1:] {self.one('=', '+=', '-=')} {self.one(*ARRAYS)}[:-1]",
            lambda: f"{u}[{u} > {self.scalar(0)}] = {self.one(*ARRAYS)}[:{self.one(1, 1, 2)}]",
            f"rng.shuffle({u})",
            f"{u}.sort()",
        )


def gathered(u, v, w, m, row, items, numbers, pile, rng):
    """All that a program on the Numba path has made, and a draw that tells how many came before."""
    found = np.empty(4 * len(u) + 13)
    for k in range(len(u)):
        found[4 * k] = u[k]
        found[4 * k + 1] = v[k]
        found[4 * k + 2] = w[k]
        found[4 * k + 3] = m[k % 2, k // 2]
    total = 0.0
    for k in range(len(pile)):
        total += (k + 1) * pile[k]
    rest = (*numbers, row[0], row[1], items[0], items[1], items[2], total, rng.random())
    for k in range(13):
        found[4 * len(u) + k] = rest[k]
    return found


def compare_on_numba(seed):
    """Gives how many states Numba answered itself, or None if it refused the program.

    Raises an AssertionError if a result differs from NumPy's, or if only one of them raises.
    """
    writer = NumbaWriter(seed, brief=True)
    text = writer.text()
    names = {"np": np, "TABLE": TABLE.copy(), "gathered": gathered}
    exec(compile(text, f"<program {seed}>", "exec"), names)
    rng = np.random.default_rng(seed)
    states = rng.integers(-8, 9, (STATES, writer.size)) / 2
    seeds = rng.integers(2**64, size=(STATES, 3), dtype=np.uint64)
    jitted = on_numba(names["program"], (writer.size,), (4 * writer.size + 13,))
    try:
        jitted.compiled  # noqa: B018
    except RefusedError:
        return None
    for state, words in zip(states, seeds, strict=True):
        *found, raised = run_on_numba(jitted, state, words)
        report = f"seed {seed}, state {state}:\n{text}"
        try:
            with np.errstate(all="ignore"):
                expected = names["program"](state.copy(), generator(words))
        except (IndexError, ValueError, AssertionError, ZeroDivisionError):
            assert raised, report
        else:
            assert not raised, report
            np.testing.assert_array_equal(found, expected, report)
    return STATES - jitted.repeats


def compare(seed, brief=False):
    """Gives whether the program compiled, and raises an AssertionError if it did so wrongly.

    The limits on unrolling are lowered at random, so that small programs meet the code for large.
    """
    writer = Writer(seed, brief)
    text, file, names = writer.text(), f"<program {seed}>", {"np": np, "TABLE": TABLE.copy()}
    linecache.cache[file] = len(text), None, text.splitlines(keepends=True), file
    exec(compile(text, file, "exec"), names)
    states = np.random.default_rng(seed).integers(-8, 9, (STATES, writer.size)) / 2
    expected = np.full((len(states), 4 * writer.size + 11), math.nan)
    for line, state in zip(expected, states, strict=True):
        try:
            line[:] = names["program"](state.copy())
        except (IndexError, ValueError, AssertionError):
            continue
    short, unrolled = writer.one(flat.FEW, flat.FEW, flat.SHORT), writer.one(0, 200, flow.UNROLLED)
    try:
        with mock.patch.object(flat, "SHORT", short), mock.patch.object(flow, "UNROLLED", unrolled):
            found = run_compiled(names["program"], states, exact=True)
    except UntraceableError:
        return False
    except IndexError:
        assert np.isnan(expected).all(), text
        return False
    finally:
        del linecache.cache[file]
    np.testing.assert_array_equal(found, expected, f"seed {seed}:\n{text}")
    return True
