"""Reverse-mode derivatives of a graph.

A term of an adjoint keeps two things aside until it has to apply them. One is a known factor, so
that a chain of constants costs one multiplication. The other is the condition under which the term
counts at all, so that a nan on the branch not taken is never multiplied into the result.
"""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from tdmc._compiler.graph import Node, UntraceableError, Value, ancestry, apply, power, where


class Term(NamedTuple):
    factor: float
    value: Value = None  # None stands for 1
    condition: Value = True


def _over(value: Value) -> Value:
    return apply("divide", 1.0, value)


def _slope_of_power(x: Value, exponent: float) -> Term:
    return Term(exponent, power(x, exponent - 1))


# The derivative of y = op(x), given x and y.
_UNARY: dict[str, Callable[[Value, Value], Term]] = {
    "argument": lambda x, y: Term(1),
    "negative": lambda x, y: Term(-1),
    "absolute": lambda x, y: Term(1, np.sign(x)),
    "sqrt": lambda x, y: Term(0.5, _over(y)),
    "cbrt": lambda x, y: Term(1 / 3, y**-2),
    "whole_power": lambda x, y: _slope_of_power(x, y.detail),
    "half_power": lambda x, y: _slope_of_power(x, y.detail),
    "exp": lambda x, y: Term(1, y),
    "exp2": lambda x, y: Term(math.log(2), y),
    "expm1": lambda x, y: Term(1, np.exp(x)),
    "log": lambda x, y: Term(1, _over(x)),
    "log2": lambda x, y: Term(1 / math.log(2), _over(x)),
    "log10": lambda x, y: Term(1 / math.log(10), _over(x)),
    "log1p": lambda x, y: Term(1, _over(1 + x)),
    "sin": lambda x, y: Term(1, np.cos(x)),
    "cos": lambda x, y: Term(-1, np.sin(x)),
    "tan": lambda x, y: Term(1, 1 + y**2),
    "arcsin": lambda x, y: Term(1, ((1 - x) * (1 + x)) ** -0.5, abs(x) != 1),
    "arccos": lambda x, y: Term(-1, ((1 - x) * (1 + x)) ** -0.5, abs(x) != 1),  # a straight bond
    "arctan": lambda x, y: Term(1, _over(1 + x**2)),
    "sinh": lambda x, y: Term(1, np.cosh(x)),
    "cosh": lambda x, y: Term(1, np.sinh(x)),
    "tanh": lambda x, y: Term(1, 1 - y**2),
    "arcsinh": lambda x, y: Term(1, _over(np.hypot(x, 1))),
    "arccosh": lambda x, y: Term(1, ((x - 1) * (x + 1)) ** -0.5),
    "arctanh": lambda x, y: Term(1, _over((1 - x) * (1 + x))),
    "erf": lambda x, y: Term(2 / math.sqrt(math.pi), np.exp(-(x**2))),
    "erfc": lambda x, y: Term(-2 / math.sqrt(math.pi), np.exp(-(x**2))),
}

# The derivative of y = op(a, b) with respect to a and to b, given a, b and y.
_BINARY: dict[str, tuple[Callable[[Value, Value, Value], Term], ...]] = {
    "add": (lambda a, b, y: Term(1), lambda a, b, y: Term(1)),
    "subtract": (lambda a, b, y: Term(1), lambda a, b, y: Term(-1)),
    "multiply": (lambda a, b, y: Term(1, b), lambda a, b, y: Term(1, a)),
    "divide": (lambda a, b, y: Term(1, _over(b)), lambda a, b, y: Term(-1, y * _over(b))),
    "power": (
        lambda a, b, y: Term(1, b * power(a, b - 1)),
        lambda a, b, y: Term(1, y * apply("log", a), a != 0),
    ),
    "minimum": (lambda a, b, y: Term(1, None, a <= b), lambda a, b, y: Term(1, None, ~(a <= b))),
    "maximum": (lambda a, b, y: Term(1, None, a >= b), lambda a, b, y: Term(1, None, ~(a >= b))),
    "hypot": (lambda a, b, y: Term(1, a / y, y != 0), lambda a, b, y: Term(1, b / y, y != 0)),
    "arctan2": (
        lambda a, b, y: Term(1, b / (a**2 + b**2)),
        lambda a, b, y: Term(-1, a / (a**2 + b**2)),
    ),
    "fmod": (lambda a, b, y: Term(1), lambda a, b, y: Term(-1, np.rint((a - y) / b))),
    "copysign": (lambda a, b, y: Term(1, np.sign(a) * np.sign(y)), lambda a, b, y: Term(0)),
}
_FLAT = {"floor", "ceil", "trunc", "rint", "lookup"}


def _partial(node: Node, position: int) -> Term:
    if node.op == "where":
        return Term(1, None, node.args[0] if position == 1 else ~node.args[0])
    if node.op in _UNARY:
        term = _UNARY[node.op](node.args[0], node)
    elif node.op in _BINARY:
        term = _BINARY[node.op][position](node.args[0], node.args[1], node)
    else:
        raise UntraceableError(f"the compiler cannot differentiate {node.op}")
    if term.value is None or isinstance(term.value, Node):
        return term
    return Term(term.factor * term.value, None, term.condition)


def _product(a: Term, b: Term) -> Term:
    value = a.value if b.value is None else b.value if a.value is None else a.value * b.value
    return Term(a.factor * b.factor, value, apply("logical_and", a.condition, b.condition))


def _sum(terms: list[Term]) -> Term:
    if len(terms) == 1:
        return terms[0]
    shared = all(term.condition is terms[0].condition for term in terms)
    factor = terms[0].factor if 1e-100 < abs(terms[0].factor) < 1e100 else 1.0
    result: Value = None
    for term in terms:
        value = 1.0 if term.value is None else term.value
        if abs(term.factor) != abs(factor):
            value = term.factor / factor * value
        if not shared:
            value = where(term.condition, value, 0.0)
        if term.factor == -factor:
            result = -value if result is None else result - value
        else:
            result = value if result is None else result + value
    conditions = [term.condition for term in (terms[:1] if shared else terms)]
    return Term(factor, result, reduce(lambda a, b: apply("logical_or", a, b), conditions))


def gradient(output: Value, inputs: Sequence[Node], others: Sequence[Node] = ()) -> list[Value]:
    """The derivative of `output` with respect to each of `inputs`, with `others` held fixed."""
    varying = {node.id for node in inputs}
    boundary = varying | {node.id for node in others}
    order = [node for node in ancestry([output], boundary) if node.id not in boundary]
    for node in order:
        depends = any(isinstance(arg, Node) and arg.id in varying for arg in node.args)
        if depends and node.kind == "real" and node.op not in _FLAT:
            varying.add(node.id)

    adjoints: dict[int, list[Term]] = {output.id: [Term(1)]} if isinstance(output, Node) else {}
    for node in reversed(order):
        if node.id in varying and node.id in adjoints:
            adjoint = _sum(adjoints[node.id])
            for position, arg in enumerate(node.args):
                if isinstance(arg, Node) and arg.id in varying:
                    term = _product(adjoint, _partial(node, position))
                    if node.op == "sqrt" or (node.op == "half_power" and node.detail > 0):
                        # At the tip of a cone, such as |x| at 0, take the slope to be 0.
                        term = _product(term, Term(1, None, node != 0))
                    adjoints.setdefault(arg.id, []).append(term)

    results = [_sum(adjoints.get(node.id, [Term(0)])) for node in inputs]
    return [where(c, factor * (1.0 if v is None else v), 0.0) for factor, v, c in results]


def second_derivatives(
    output: Value, inputs: Sequence[Node], others: Sequence[Node] = ()
) -> list[Value]:
    """The diagonal of the Hessian. Its sum is the Laplacian."""
    slopes = gradient(output, inputs, others)
    fixed = [*inputs, *others]
    return [gradient(slope, [node], fixed)[0] for slope, node in zip(slopes, inputs, strict=True)]
