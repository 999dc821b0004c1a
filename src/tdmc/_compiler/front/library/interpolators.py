"""SciPy's interpolators, as tables of polynomial pieces. Their knots and values are constants."""

import itertools
import math
from functools import reduce
from typing import Any

import numpy as np

from tdmc._compiler.front.arrays import as_array, require, shape_of
from tdmc._compiler.front.dispatch import method, routine
from tdmc._compiler.front.indexing import get
from tdmc._compiler.front.library.ordering import interp, interval, searchsorted
from tdmc._compiler.graph import Array, UntraceableError


def _unknown(thing: Any, what: str = "this use") -> UntraceableError:
    return UntraceableError(f"the compiler does not know {what} of {type(thing).__name__}")


def _beside(values: Any, like: Any) -> Any:
    """With axes added for the components of `like`."""
    return np.reshape(
        values, shape_of(values) + (1,) * (len(shape_of(like)) - len(shape_of(values)))
    )


def _pieces(knots: Array, coefficients: Array, x: Any, extrapolate: Any = True) -> Any:
    """`coefficients[m, k]` multiplies a falling power of the distance from knot k."""
    x = as_array(x)
    if extrapolate == "periodic":
        x = knots[0] + (x - knots[0]) % (knots[-1] - knots[0])
    k = np.clip(searchsorted(knots, x, "right") - 1, 0, coefficients.shape[1] - 1)
    terms = [get(line, k) for line in coefficients]
    distance = _beside(x - get(knots, k), terms[0])
    found = reduce(lambda total, term: total * distance + term, terms)
    defined = ~np.isnan(x) if extrapolate else (x >= knots[0]) & (x <= knots[-1])
    return np.where(_beside(defined, found), found, math.nan)


@method("scipy.interpolate.PPoly")
def _ppoly(_: Any, spline: Any, name: str, x: Any, nu: int = 0, extrapolate: Any = None) -> Any:
    if name != "__call__" or spline.axis or spline.x[0] > spline.x[-1]:
        raise _unknown(spline)
    return _pieces(
        spline.x,
        spline.derivative(nu).c,
        x,
        spline.extrapolate if extrapolate is None else extrapolate,
    )


@method("scipy.interpolate.BSpline")
def _bspline(_: Any, spline: Any, name: str, x: Any, nu: int = 0, extrapolate: Any = None) -> Any:
    if name != "__call__" or spline.axis or not np.isfinite(spline.c).all():
        raise _unknown(spline)
    # The last knot begins a piece too, since a spline may jump there.
    knots = np.unique(spline.t[spline.k : len(spline.t) - spline.k])
    orders = range(max(spline.k - nu, 0), -1, -1)
    taylor = np.array([spline(knots, m + nu, True) / math.factorial(m) for m in orders])
    return _pieces(knots, taylor, x, spline.extrapolate if extrapolate is None else extrapolate)


def _require_inside(inside: Any) -> None:
    error = ValueError("A value is out of the interpolation range.")
    require(inside, "interpolated outside the range of its table", error)


def _beyond(x: Any, low: float, high: float, found: Any, fill: Any) -> Any:
    """Outside the range: `fill`, which may be a pair, or if that is None an error."""
    below, above = x < low, x > high
    if fill is None:
        _require_inside(~(below | above))
        return found
    first, last = fill if isinstance(fill, tuple) else (fill, fill)
    return np.where(_beside(below, found), first, np.where(_beside(above, found), last, found))


@routine("scipy.interpolate.splev")
def _splev(x: Any, tck: Any, der: int = 0, ext: int = 0) -> Any:
    from scipy.interpolate import BSpline

    spline, x = tck if isinstance(tck, BSpline) else BSpline(*tck), as_array(x)
    low, high = spline.t[spline.k], spline.t[-spline.k - 1]
    held = ext == 3 and der == 0  # FITPACK extrapolates a derivative all the same
    found = _bspline(None, spline, "__call__", np.clip(x, low, high) if held else x, der)
    return _beyond(x, low, high, found, 0.0 if ext == 1 else None) if ext in (1, 2) else found


@method("scipy.interpolate.UnivariateSpline")
def _univariate(_: Any, spline: Any, name: str, x: Any, nu: int = 0) -> Any:
    if name != "__call__":
        raise _unknown(spline, name)
    return _splev(x, spline._eval_args, nu, spline.ext)


@method("scipy.interpolate.interp1d")
def _interp1d(_: Any, table: Any, name: str, x: Any) -> Any:
    x, knots, kind = as_array(x), table.x * 1.0, table._kind
    values = np.moveaxis(table.y, table.axis, 0)
    if name != "__call__" or (values.ndim > 1 and table.axis and shape_of(x)):
        raise _unknown(table)
    extrapolates = isinstance(table.fill_value, str)
    if kind == "linear" and values.ndim == 1 and not extrapolates:
        found = interp(x, knots, values)
    elif kind in ("linear", "spline") and not np.isfinite([*knots, *values.flat]).all():
        raise _unknown(table, "nan or infinity in the table")
    elif kind == "linear":
        slopes = np.diff(values, axis=0) / _beside(np.diff(knots), values)
        found = _pieces(knots, np.array([slopes, values[:-1]]), x)
    elif kind == "spline":
        found = np.reshape(_bspline(None, table._spline, name, x), shape_of(x) + values.shape[1:])
    else:
        edges = {"previous": knots[1:], "next": knots[:-1]}.get(kind, (knots[1:] + knots[:-1]) / 2)
        found = get(
            values * 1.0,
            searchsorted(edges, x, "right" if kind in ("previous", "nearest-up") else "left"),
        )
    if extrapolates:
        ends = {"previous": (knots[0], math.inf), "next": (-math.inf, knots[-1])}
        return _beyond(x, *ends[kind], found, math.nan) if kind in ends else found
    return _beyond(x, knots[0], knots[-1], found, None if table.bounds_error else table.fill_value)


@method("scipy.interpolate.RegularGridInterpolator")
def _regular_grid(_: Any, table: Any, name: str, xi: Any, method: str | None = None) -> Any:
    method = method or table.method
    if name != "__call__" or method not in ("linear", "nearest"):
        raise _unknown(table, f"the method {method!r}")
    if isinstance(xi, tuple):
        point = list(np.broadcast_arrays(*xi))
    else:
        xi = as_array(xi)
        point = list(np.moveaxis(xi.reshape(-1, len(table.grid)) if xi.ndim == 1 else xi, -1, 0))
    cells = [interval(axis, z) for axis, z in zip(table.grid, point, strict=True)]
    shares = [
        (z - get(axis, k)) / get(np.diff(axis), k)
        for axis, z, k in zip(table.grid, point, cells, strict=True)
    ]
    values = np.asarray(table.values, float)

    def blend(corner: tuple[Any, ...]) -> Any:
        if len(corner) == len(cells):
            return get(values, corner)
        k, share = cells[len(corner)], shares[len(corner)]
        if method == "nearest":
            return blend((*corner, k + (share > 0.5)))
        low, high = blend((*corner, k)), blend((*corner, k + 1))
        return _beside(1 - share, low) * low + _beside(share, low) * high

    found = blend(())
    for axis, z in zip(table.grid, point, strict=True):
        if table.bounds_error:
            _require_inside((z >= axis[0]) & (z <= axis[-1]))
        elif table.fill_value is not None:
            found = _beyond(z, axis[0], axis[-1], found, table.fill_value)
    return np.where(_beside(np.any(np.isnan(as_array(point)), axis=0), found), math.nan, found)


@routine("scipy.interpolate.interpn")
def _interpn(points: Any, values: Any, xi: Any, method: str = "linear", **edges: Any) -> Any:
    from scipy.interpolate import RegularGridInterpolator

    return _regular_grid(
        None, RegularGridInterpolator(points, values, method, **edges), "__call__", xi
    )


@method("scipy.interpolate.BivariateSpline")
def _bivariate(
    _: Any, spline: Any, name: str, x: Any, y: Any, dx: int = 0, dy: int = 0, grid: bool = True
) -> Any:
    from scipy.interpolate import BSpline

    if name not in ("__call__", "ev"):
        raise _unknown(spline, name)
    x, y = as_array(x), as_array(y)
    if grid and name == "__call__":
        x, y = np.reshape(x, (-1, 1)), np.reshape(y, (1, -1))
    (*vectors, coefficients), cells, distances = spline.tck, [], []
    table = coefficients.reshape(
        [len(t) - k - 1 for t, k in zip(vectors, spline.degrees, strict=True)]
    )
    for t, degree, order, z in zip(
        vectors, spline.degrees, (dx, dy), np.broadcast_arrays(x, y), strict=True
    ):
        knots, along = np.unique(t), BSpline(t, table, degree)
        powers = [
            along(knots[:-1], m + order) / math.factorial(m) for m in range(degree + 1 - order)
        ]
        table = np.moveaxis(
            np.array(powers), (0, 1), (-2, -1)
        )  # this axis's power and cell go last
        z = np.clip(z, knots[0], knots[-1])  # FITPACK holds the edge's value
        cells.append(interval(knots, z))
        distances.append(z - get(knots, cells[-1]))
    orders = itertools.product(range(table.shape[0]), range(table.shape[2]))
    return sum(
        get(table[i, :, j], tuple(cells)) * distances[0] ** i * distances[1] ** j for i, j in orders
    )
