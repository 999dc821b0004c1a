"""Random programs with branches, loops, indexing and aliased views, to compare with NumPy's run.

Their arithmetic is exact or rounds alike everywhere, so that no tie can fall two ways.
"""

import linecache
import math
import random
from unittest import mock

import numpy as np
from harness import run_compiled

from tdmc._compiler import UntraceableError, flat
from tdmc._compiler.front.language import flow

TABLE = np.array([3.0, -1, 0.5, 2, -2.5, 4, 1, 0])
SCALARS, INTEGERS, ARRAYS = "abc", "ijk", "uvw"


class Writer:
    """Arrays u, v and w have `size` entries, and m has that many in two rows."""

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
            lambda: f"sum((e - {self.scalar(0)} for e in {array()} if e < {lower()}), 0.0)",
            lambda: f"helper({lower()}, {self.one(*ARRAYS)})" if self.helper else lower(),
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
            lambda: f"{lower()}[({lower()} * 2).astype(int) % {self.size}]",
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
            lambda: f"{u}[[{self.index()}, {self.index()}]] {change} {bounded()}",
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
            f"m = u.reshape(2, -1){self.one('', '.copy()')}",
            "row, items = m[1], [a, b, 1.0]",
            "i, j, k = 1, int(a), 3",
        ]
        helper = ["v, w, b, c = u[::-1], u + 1, 0.5, -a", *shared]
        lines = [
            "def helper(a, u):",
            *("    " + line for line in helper),
            *self.block(self.one(0, 1), False, "a + 0.0"),
            "    return b",
        ]
        self.helper = True
        result = "np.concatenate([u, v, w, m.ravel(), row[:2], items, [a, b, c, i, j, k]])"
        start = [
            f"u, v = x{self.one('', '.copy()')}, {self.one('x[::-1]', 'x * 2')}",
            f"w = np.ones({self.size})",
            "a, b, c = x[0], x[1], 1.0",
        ]
        lines += ["def program(x):", *("    " + line for line in [*start, *shared])]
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


def compare(seed, brief=False):
    """Gives whether the program compiled, and raises an AssertionError if it did so wrongly.

    The limits on unrolling are lowered at random, so that small programs meet the code for large.
    """
    writer = Writer(seed, brief)
    text, file, names = writer.text(), f"<program {seed}>", {"np": np, "TABLE": TABLE.copy()}
    linecache.cache[file] = len(text), None, text.splitlines(keepends=True), file
    exec(compile(text, file, "exec"), names)
    states = np.random.default_rng(seed).integers(-8, 9, (21, writer.size)) / 2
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
