"""Complex numbers, as pairs of real arrays."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from tdmc._compiler.front.arrays import Traced, as_array, is_symbolic, shape_of
from tdmc._compiler.graph import Node, UntraceableError


class Complex(Traced):
    def __init__(self, re: Any, im: Any) -> None:
        self.shape = np.broadcast_shapes(shape_of(re), shape_of(im))
        self.re, self.im = (
            p if shape_of(p) == self.shape else np.broadcast_to(p, self.shape).copy()
            for p in (re, im)
        )

    def __str__(self) -> str:
        return "a complex number"

    dtype = np.dtype(complex)


def is_complex(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(map(is_complex, value))
    if isinstance(value, Node | Traced):
        return isinstance(value, Complex)
    return isinstance(value, complex | np.ndarray | np.number) and np.iscomplexobj(value)


def split(value: Any) -> tuple[Any, Any]:
    """The real and imaginary parts. That of a real number is None."""
    value = as_array(value)
    if isinstance(value, Complex):
        return value.re, value.im
    return (value.real, value.imag) if is_complex(value) else (value, None)


def filled(value: Any) -> tuple[Any, Any]:
    re, im = split(value)
    return re, np.zeros(shape_of(re))[()] if im is None else im


def bilinear(function: Callable[..., Any], a: Any, b: Any) -> Complex:
    (p, q), (r, s) = split(a), split(b)
    if q is None or s is None:
        return Complex(function(p, r), function(p, s) if q is None else function(q, r))
    return Complex(function(p, r) - function(q, s), function(p, s) + function(q, r))


def _polar(size: Any, angle: Any) -> Complex:
    return Complex(size * np.cos(angle), size * np.sin(angle))


def _squared_size(z: Any) -> Any:
    return sum(part**2 for part in filled(z))


def _divide(a: Any, b: Any) -> Any:
    if is_complex(b):
        size = np.abs(b)
        return _divide(a * np.conjugate(b / size), size)
    return Complex(*(part / b for part in filled(a)))


def _power(z: Any, exponent: Any) -> Any:
    if is_symbolic(exponent) or np.ndim(exponent) or exponent not in range(-32, 33):
        return np.exp(exponent * np.log(Complex(*filled(z))))
    if exponent == 0:
        return Complex(*(np.full_like(filled(z)[0], part, float) for part in (1.0, 0.0)))
    if exponent <= 1:
        return 1 / _power(z, -exponent) if exponent < 0 else z * 1
    half = _power(z, exponent // 2)
    return half * half * z if exponent % 2 else half * half


def _conjugate(z: Any) -> Complex:
    re, im = filled(z)
    return Complex(re * 1.0, -im)


def _sqrt(z: Any) -> Complex:
    """Not by way of the angle, which would give the root of -1 a real part."""
    larger = np.sqrt((np.abs(z) + np.abs(z.re)) / 2)
    smaller = np.where(larger == 0, 0.0, z.im / (2 * larger))
    right = z.re >= 0
    return Complex(
        np.where(right, larger, np.abs(smaller)),
        np.where(right, smaller, np.copysign(larger, z.im)),
    )


def _linear(function: Any, first: Any, *args: Any, **options: Any) -> Any:
    if isinstance(first, list | tuple) and function.__name__.endswith(("stack", "concatenate")):
        parts: Any = zip(*map(filled, first), strict=True)
    else:
        parts = filled(first)
    return Complex(*(function(part, *args, **options) for part in parts))


def _paired(function: Any, *operands: Any) -> Complex:
    return Complex(*(function(*parts) for parts in zip(*map(filled, operands), strict=True)))


def _product(z: Any, axis: Any = None) -> Complex:
    return _polar(np.prod(np.abs(z), axis), np.sum(np.angle(z), axis))


LINEAR = {
    *("sum", "mean", "cumsum", "diff", "trace", "negative", "positive", "copy", "reshape", "ravel"),
    *("squeeze", "expand_dims", "transpose", "swapaxes", "moveaxis", "broadcast_to", "roll"),
    *("tile", "repeat", "take", "diag", "diagonal", "triu", "tril", "stack", "hstack", "vstack"),
    *("column_stack", "concatenate", "zeros_like", "empty_like", "flip", "fftshift", "ifftshift"),
}
BILINEAR = {"multiply", "matmul", "dot", "outer", "inner", "kron", "convolve"}
OTHERS: dict[str, Callable[..., Any]] = {
    "add": partial(_paired, np.add),
    "subtract": partial(_paired, np.subtract),
    "divide": _divide,
    "power": _power,
    "square": lambda z: z * z,
    "sqrt": _sqrt,
    "conjugate": _conjugate,
    "real": lambda z: filled(z)[0],
    "imag": lambda z: filled(z)[1],
    "absolute": lambda z: np.hypot(*filled(z)),
    "angle": lambda z: np.arctan2(*filled(z)[::-1]),
    "exp": lambda z: _polar(np.exp(z.re), z.im),
    "log": lambda z: Complex(np.log(np.abs(z)), np.angle(z)),
    "cos": lambda z: Complex(np.cos(z.re) * np.cosh(z.im), -np.sin(z.re) * np.sinh(z.im)),
    "sin": lambda z: Complex(np.sin(z.re) * np.cosh(z.im), np.cos(z.re) * np.sinh(z.im)),
    "cosh": lambda z: np.cos(1j * z),
    "sinh": lambda z: -1j * np.sin(1j * z),
    "where": lambda condition, a, b: _paired(partial(np.where, condition), a, b),
    "vdot": lambda a, b: np.dot(np.conjugate(np.ravel(a)), np.ravel(b)),
    "norm": lambda z, axis=None: np.sqrt(np.sum(_squared_size(z), axis)),
    "prod": _product,
    "shape": lambda z: z.shape,
    "ndim": lambda z: z.ndim,
    "size": lambda z: z.size,
}


def call(function: Any, args: Any, options: dict[str, Any]) -> Any:
    """One of NumPy's functions, with something complex among its arguments."""
    name, target = function.__name__, options.pop("out", [None])[0]
    if name in LINEAR:
        result = _linear(function, *args, **options)
    elif name in BILINEAR:
        result = bilinear(lambda a, b: function(a, b, *args[2:], **options), *args[:2])
    elif name in OTHERS:
        result = OTHERS[name](*args, **options)
    else:
        raise UntraceableError(f"the compiler does not know {name} of complex numbers")
    if target is None or not target.shape:
        return result
    target[...] = result
    return target
