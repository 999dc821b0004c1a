"""Convolutions and Fourier transforms."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from tdmc._compiler.front.arrays import as_array, is_symbolic
from tdmc._compiler.front.complexes import Complex, filled
from tdmc._compiler.front.dispatch import ROUTINES, routine
from tdmc._compiler.graph import UntraceableError

# SciPy's names for what lies beyond an edge, and np.pad's.
EDGES: dict[str, Any] = {
    "reflect": "symmetric",
    "mirror": "reflect",
    "nearest": "edge",
    "wrap": "wrap",
    "constant": "constant",
    "fill": "constant",
    "symm": "symmetric",
}


def _correlated(padded: Any, weights: Any) -> Any:
    """Wherever the weights lie wholly inside."""
    if weights.size > 32:
        return np.tensordot(
            np.lib.stride_tricks.sliding_window_view(padded, weights.shape), weights, weights.ndim
        )
    shape = np.subtract(padded.shape, weights.shape) + 1
    places = [
        place
        for place in np.ndindex(weights.shape)
        if is_symbolic(weights[place]) or weights[place]
    ]
    terms = [weights[p] * padded[tuple(map(slice, p, p + shape))] for p in places]
    return sum(terms[1:], terms[0]) if terms else np.zeros(shape)


@routine("scipy.signal.convolve", "scipy.signal.fftconvolve", "scipy.signal.convolve2d")
def _convolve(
    a: Any, v: Any, mode: str = "full", boundary: str = "fill", *, method: str = ""
) -> Any:
    a, v = as_array(a), as_array(v)
    if mode == "valid":
        a, v = (v, a) if v.size > a.size else (a, v)
    widths = [
        {"full": (n - 1, n - 1), "same": (n // 2, (n - 1) // 2), "valid": (0, 0)}[mode]
        for n in v.shape
    ]
    return _correlated(np.pad(a, widths, EDGES[boundary]), np.flip(v))


@routine("numpy.convolve")
def _numpy_convolve(a: Any, v: Any, mode: str = "full") -> Any:
    return _convolve(*((v, a) if len(v) > len(a) else (a, v)), mode)


@routine("numpy.correlate")
def _numpy_correlate(a: Any, v: Any, mode: str = "valid") -> Any:
    a, v = as_array(a), as_array(v)
    return _convolve(v, a[::-1], mode)[::-1] if len(v) > len(a) else _convolve(a, v[::-1], mode)


def _filtered(flips: bool, a: Any, weights: Any, *, mode: str = "reflect", cval: Any = 0.0) -> Any:
    weights = as_array(weights)
    widths = [((n - flips) // 2, (n - 1 + flips) // 2) for n in weights.shape]
    padded = (
        np.pad(a, widths, constant_values=cval)
        if mode == "constant"
        else np.pad(a, widths, EDGES[mode])
    )
    return _correlated(padded, np.flip(weights) if flips else weights).astype(as_array(a).dtype)


def _along(flips: bool, a: Any, weights: Any, axis: int = -1, **edges: Any) -> Any:
    shape = [1] * np.ndim(a)
    shape[axis] = -1
    return _filtered(flips, a, np.reshape(weights, shape), **edges)


for _flips, _name in enumerate(("correlate", "convolve")):
    ROUTINES[f"scipy.ndimage.{_name}"] = partial(_filtered, bool(_flips))
    ROUTINES[f"scipy.ndimage.{_name}1d"] = partial(_along, bool(_flips))
ROUTINES["scipy.ndimage.laplace"] = lambda a, **edges: sum(
    _along(False, a, [1, -2, 1], k, **edges) for k in range(np.ndim(a))
)


def _fourier(z: Any, sign: int) -> Any:
    """Along the last axis. Cooley and Tukey: split the length into two factors, and do each."""
    length = z.shape[-1]
    factor = next((k for k in (4, 2, 3, 5, 7) if length % k == 0), length)
    turns = np.exp(sign * 2j * math.pi / length * np.arange(length))
    turns = np.where(
        abs(turns.real) < 1e-15,
        1j * turns.imag,
        np.where(abs(turns.imag) < 1e-15, turns.real, turns),
    )
    rest = np.arange(length // factor)
    parts = np.swapaxes(z.reshape(*z.shape[:-1], len(rest), factor), -1, -2)
    if len(rest) > 1:
        parts = _fourier(parts, sign) * turns[np.outer(range(factor), rest)]
    return (turns[np.outer(range(factor), range(factor)) * len(rest) % length] @ parts).reshape(
        z.shape
    )


def _transform(
    sign: int, a: Any, n: int | None = None, axis: int = -1, norm: str | None = None
) -> Any:
    lines = Complex(*(np.moveaxis(part, axis, -1) for part in filled(a)))
    if n not in (None, lines.shape[-1]):
        raise UntraceableError("the compiler does not know a Fourier transform of another length")
    power = {"ortho": 0.5, "forward": float(sign < 0)}.get(norm or "", float(sign > 0))
    found = _fourier(lines, sign)
    return np.moveaxis(found * lines.shape[-1] ** -power if power else found, -1, axis)


def _rfft(a: Any, n: int | None = None, axis: int = -1, norm: str | None = None) -> Any:
    return np.take(_transform(-1, a, n, axis, norm), np.arange(np.shape(a)[axis] // 2 + 1), axis)


def _irfft(a: Any, n: int | None = None, axis: int = -1, norm: str | None = None) -> Any:
    re, im = (np.moveaxis(part, axis, -1) for part in filled(a))
    k = np.arange(n or 2 * (re.shape[-1] - 1))
    mirrored = np.minimum(k, len(k) - k)
    whole = Complex(re[..., mirrored], im[..., mirrored] * np.where(k == mirrored, 1, -1))
    return np.moveaxis(_transform(1, whole, norm=norm).real, -1, axis)


def _on_axes(last: Callable[..., Any], sign: int, usual: Any) -> Callable[..., Any]:
    def transform(a: Any, s: Any = None, axes: Any = usual, norm: str | None = None) -> Any:
        axes = list(range(np.ndim(a)) if axes is None else axes)
        lengths = [None] * len(axes) if s is None else s
        steps = [
            partial(last if k == axes[-1] else partial(_transform, sign), n=n, axis=k, norm=norm)
            for k, n in zip(axes, lengths, strict=True)
        ]
        for step in steps[::sign]:
            a = step(a)
        return a

    return transform


TRANSFORMS: dict[str, Any] = {
    "fft": (partial(_transform, -1), -1),
    "ifft": (partial(_transform, 1), 1),
    "rfft": (_rfft, -1),
    "irfft": (_irfft, 1),
}
for _name, (_last, _sign) in TRANSFORMS.items():
    for _ending, _function in (
        ("", _last),
        ("2", _on_axes(_last, _sign, (-2, -1))),
        ("n", _on_axes(_last, _sign, None)),
    ):
        routine(f"numpy.fft.{_name}{_ending}", f"scipy.fft.{_name}{_ending}", of_parts=True)(
            _function
        )
