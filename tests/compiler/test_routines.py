"""The library's own loops: a compiled routine gives what Python gives."""

import itertools
import math
from typing import NamedTuple

import numpy as np
import pytest

from tdmc._compiler import new_block, write
from tdmc._compiler.routines import call_apart, compiled, packed, unpacker
from tdmc._engine import matrices, reductions
from tdmc._engine.fields import COMMON, LOG_WEIGHT, WEIGHT


@compiled
def arithmetic(a, b):
    signs = int(a < b) + 2 * (not a) + 4 * (a > 0 and b > 2) + 8 * (a == 3 or b != 1)
    return a // b, a % b, a // 8, a % 8, a / b, -a, min(a, b), max(a, 0.5), abs(a - 0.5), signs


def test_arithmetic_on_either_sign():
    for a, b in itertools.product(range(-9, 10), (1, 2, 3, 7)):
        assert arithmetic(a, b) == arithmetic.in_python(a, b)


def first_above(values, level):
    for place in range(len(values)):
        if values[place] > level:
            return place
    return -1


@compiled
def control(values, step):
    total, rounds = 0.0, 0
    for k in range(len(values) - 1, -1, -2):
        if values[k] < 0:
            continue
        total += math.sqrt(values[k]) if k % 3 else math.log(values[k])
    for k in range(0, len(values), step):
        while rounds < 100:
            rounds += k + 1
            if rounds % 2:
                break
    for weight, part in zip((2, 3), (values[:2], values[-3:])):  # noqa: B905
        total += weight * part[-1]
    return total, rounds, first_above(values[1:], 1.0)


@pytest.mark.parametrize("seed", range(10))
def test_loops_and_early_exits(seed):
    values = np.random.default_rng(seed).normal(size=5 + seed)
    assert control(values, 1 + seed % 3) == pytest.approx(control.in_python(values, 1 + seed % 3))


@compiled
def narrowing(values):
    total = 0
    total += values[0]
    return total


def test_a_float_is_never_cut_to_fit_a_variable():
    with pytest.raises(TypeError, match="cannot hold"):
        narrowing(np.ones(1))


def test_an_array_with_gaps_is_refused():
    with pytest.raises(TypeError, match="contiguous"):
        control(np.ones(20)[::2], 1)


class Parcel(NamedTuple):
    number: int
    table: np.ndarray


unpacked = unpacker(Parcel(0, np.zeros((1, 1))))


@compiled
def last_entry(words, offset):
    parcel = unpacked(words)
    return int(parcel.table[-1, -1]) + parcel.number + offset


@compiled
def through_an_address(address, words):
    return call_apart(address, words, 100)


def test_arguments_reach_another_routine_packed():
    parcel = Parcel(20, np.arange(6.0).reshape(2, 3))
    words = packed(parcel)
    assert through_an_address(last_entry.address(words, 0), words) == 125


@pytest.mark.parametrize("count", [1, 7, 8, 9, 32, 45])
def test_sums_over_walkers_ignore_what_lies_beyond_them(count):
    logs, x = np.random.default_rng(count).normal(size=(2, count))
    block = new_block(count, COMMON.size + 1) + np.nan
    for walker in range(count):
        block[walker // 32, [LOG_WEIGHT, COMMON.size], walker % 32] = logs[walker], x[walker]
    weights = np.exp(logs - 0.3)
    total, squares, _ = compiled(reductions.set_weights)(block, count, 0.3)
    sums = compiled(reductions.moment_sums)(block, COMMON.size, 0.5, count)
    assert (total, squares) == pytest.approx((weights.sum(), weights @ weights), rel=1e-14)
    assert sums == pytest.approx((weights @ (x - 0.5), weights @ (x - 0.5) ** 2), rel=1e-12)
    assert compiled(reductions.highest)(block, COMMON.size, count) == x.max()


def test_a_vanishing_weight_is_exactly_zero():
    block = new_block(3, COMMON.size)
    write(block, [LOG_WEIGHT], np.array([[0.0], [-800.0], [-1e300]]))
    compiled(reductions.set_weights)(block, 3, 0.0)
    assert block[0, WEIGHT, :3].tolist() == [1, 0, 0]


def test_solving_by_a_cholesky_factor():
    root, sides = np.random.default_rng(0).normal(size=(2, 4, 4))
    factor, solution = np.zeros((4, 4)), sides.copy()
    compiled(matrices.cholesky)(factor, root @ root.T)
    compiled(matrices.solve_lower)(factor, solution)
    compiled(matrices.solve_upper)(factor, solution)
    np.testing.assert_allclose(root @ root.T @ solution, sides, atol=1e-9)
