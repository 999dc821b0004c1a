"""Small matrices in routines, where a call of NumPy would take far longer than its arithmetic.

A routine cannot make an array, so each of these writes into one that it is given.
"""

import math

from tdmc._types import Array


def fill(target: Array, value: float) -> None:
    for i in range(len(target)):
        for j in range(target.shape[1]):
            target[i, j] = value


def assign(target: Array, source: Array) -> None:
    for i in range(len(target)):
        for j in range(target.shape[1]):
            target[i, j] = source[i, j]


def add_product(target: Array, factor: float, a: Array, b: Array) -> None:
    """target += factor * a @ b"""
    for i in range(len(a)):
        for k in range(len(b)):
            for j in range(b.shape[1]):
                target[i, j] += factor * a[i, k] * b[k, j]


def add_transposed_product(target: Array, a: Array, b: Array) -> None:
    """target += a @ b.T"""
    for i in range(len(a)):
        for j in range(len(b)):
            for k in range(a.shape[1]):
                target[i, j] += a[i, k] * b[j, k]


def cholesky(factor: Array, matrix: Array) -> None:
    """Its lower triangle. Where the matrix is not positive definite, that is nan."""
    for i in range(len(matrix)):
        for j in range(i + 1):
            rest = matrix[i, j]
            for k in range(j):
                rest -= factor[i, k] * factor[j, k]
            factor[i, j] = math.sqrt(rest) if i == j else rest / factor[j, j]


def solve_lower(factor: Array, sides: Array) -> None:
    """sides = inverse(factor) @ sides"""
    for i in range(len(factor)):
        for j in range(sides.shape[1]):
            for k in range(i):
                sides[i, j] -= factor[i, k] * sides[k, j]
            sides[i, j] /= factor[i, i]


def solve_upper(factor: Array, sides: Array) -> None:
    """sides = inverse(factor.T) @ sides"""
    for i in range(len(factor) - 1, -1, -1):
        for j in range(sides.shape[1]):
            for k in range(i + 1, len(factor)):
                sides[i, j] -= factor[k, i] * sides[k, j]
            sides[i, j] /= factor[i, i]
