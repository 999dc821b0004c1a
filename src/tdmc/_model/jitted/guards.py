"""Conditions on values, and mended versions of operations, for the list. Numba compiles them."""

# mypy: allow-untyped-defs, allow-untyped-decorators, allow-untyped-calls, no-warn-return-any

import math

import numba
import numpy as np
from numba.core import types
from numba.extending import intrinsic, overload, register_jitable
from numba.np.numpy_support import as_dtype

LARGEST = 2.0**62  # well inside int64, so that a test in floats is enough


def does_not_overflow(method):
    """For LLVM's checked arithmetic, which costs next to nothing. Python's integers never wrap."""

    def generate(context, builder, signature, values):
        return builder.not_(builder.extract_value(getattr(builder, method)(*values), 1))

    return intrinsic(lambda context, a, b: (types.boolean(types.int64, types.int64), generate))


def is_finite(value):
    """Python raises, or turns to complex numbers, where C gives nan or infinity."""
    return math.isfinite(value.real) and math.isfinite(value.imag)


def is_moderate(value):
    return abs(float(value)) < LARGEST


def is_divisor(a, b):
    """Python's numbers raise on a division by 0, and NumPy's do not. Numba has one type."""
    return b != 0


def is_filled(values):
    return values.size > 0


@register_jitable
def has_no_nan(values):
    for value in values:  # noqa: SIM110
        if value != value:
            return False
    return True


@register_jitable
def is_ordered(array):
    return array.size > 0 and has_no_nan(array.flat)


@register_jitable
def all_finite(array):
    for value in array.flat:
        if not math.isfinite(value):
            return False
    return array.size > 0


@register_jitable
def all_between(array, low, high):
    for value in array.flat:  # noqa: SIM110
        if not low <= value < high:
            return False
    return True


@register_jitable
def is_rising(vector):
    for k in range(1, len(vector)):
        if not vector[k - 1] <= vector[k]:
            return False
    return has_no_nan(vector)


def is_key(key):
    """Whether Numba finds this key again. It gives 0.0 and -0.0 different hashes."""


@overload(is_key)
def _is_key(key):
    if not isinstance(key, types.Float):
        return lambda key: True
    return lambda key: key == key and (key != 0 or math.copysign(1.0, key) > 0)


def can_walk(container):
    """Numba's iterator over a set reads a null pointer, unless the optimiser removes that read."""
    return not isinstance(container, types.Set) or numba.config.OPT > 0


def are_keys(values):
    for value in values:  # noqa: SIM110
        if not is_key(value):
            return False
    return True


def has_small_sum(values):
    total = 0.0
    for value in values:
        total += abs(float(value))
    return total < LARGEST


def is_axis(array, axis):
    return array.size > 0 and 0 <= axis < array.ndim


def is_shape(array, shape):
    """Numba lets the product of the lengths overflow, and may then divide by it."""


@overload(is_shape)
def _is_shape(array, shape):
    def of_tuple(array, shape):
        product = 1.0
        for length in shape:
            product *= abs(float(length))
        return 0 < product <= array.size and min(shape) >= -1

    if isinstance(shape, types.Integer):
        return lambda array, shape: shape == -1 or shape == array.size
    return of_tuple


def is_place(sequence, index):
    return -len(sequence) <= index < len(sequence)


def convertible(array, values):
    """Whether `values` lie in the range of the array's type. C may give anything otherwise."""


@overload(convertible)
def _convertible(array, values):
    if not isinstance(array.dtype, types.Integer):
        return lambda array, values: True
    limits = np.iinfo(as_dtype(array.dtype))
    low, high = float(limits.min), float(limits.max) + 1
    if values == array.dtype or getattr(values, "dtype", None) == array.dtype:
        return lambda array, values: True
    if isinstance(values, types.Number | types.Boolean):
        return lambda array, values: low <= values < high
    return lambda array, values: all_between(np.asarray(values), low, high)


def selects(shape, index):
    """Whether an index, or a tuple of them, suits an array of this shape."""


@overload(selects)
def _selects(shape, index):
    if isinstance(index, types.BaseTuple):
        if not len(index):
            return lambda shape, index: True
        return lambda shape, index: selects(shape, index[0]) and selects(shape[1:], index[1:])
    if isinstance(index, types.Integer):
        return lambda shape, index: -shape[0] <= index < shape[0]
    if not isinstance(index, types.Array):
        return lambda shape, index: True
    if index.dtype == types.boolean:
        return lambda shape, index: len(index) == shape[0]
    return lambda shape, index: all_between(index, -shape[0], shape[0])


@register_jitable
def broadcasts_to(values, array):
    extra = array.ndim - values.ndim
    for axis in range(values.ndim):
        if values.shape[axis] != 1 and values.shape[axis] != array.shape[extra + axis]:
            return False
    return True


@register_jitable
def _extent(array):
    low = high = np.int64(array.ctypes.data)
    for axis in range(array.ndim):
        reach = array.strides[axis] * (array.shape[axis] - 1)
        low += min(reach, 0)
        high += max(reach, 0)
    return low, high + array.itemsize


def overlaps(values, array):
    """Whether a store in `array` could change `values`."""


@overload(overlaps)
def _overlaps(values, array):
    def of_array(values, array):
        low, high = _extent(values)
        first, last = _extent(array)
        return low < last and first < high

    return of_array if isinstance(values, types.Array) else lambda values, array: False


def can_assign(array, index, values):
    """NumPy may read what it has just overwritten, if two lines of unlike steps overlap."""


@overload(can_assign)
def _can_assign(array, index, values):
    def of_array(array, index, values):
        part = array[index]
        unlike = part.ndim == 1 and abs(part.strides[0]) != abs(values.strides[-1])
        return convertible(array, values) and not (unlike and overlaps(values, part))

    if isinstance(values, types.Array):
        return of_array
    return lambda array, index, values: convertible(array, values)


def can_scatter(array, index, values):
    """Under a mask, NumPy may read values that it has just overwritten."""
    return (
        selects(array.shape, index) and convertible(array, values) and not overlaps(values, array)
    )


def apart(values, array):
    """`values`, copied if a store in `array` could change them. NumPy reads before it writes."""


@overload(apart)
def _apart(values, array):
    def of_array(values, array):
        return values.copy() if overlaps(values, array) else values

    def of_tuple(values, array):
        return (apart(values[0], array),) + apart(values[1:], array)  # noqa: RUF005

    if isinstance(values, types.BaseTuple) and any(isinstance(v, types.Array) for v in values):
        return of_tuple
    return of_array if isinstance(values, types.Array) else lambda values, array: values


def store(array, index, values):
    array[apart(index, array)] = apart(values, array)


def update(operation):
    return lambda array, values: operation(array, apart(values, array))


def flat_item(flat, index):
    return flat[index + len(flat) if index < 0 else index]


def set_flat_item(flat, index, value):
    flat[index + len(flat) if index < 0 else index] = value


def is_ravelled_alike(result, array):
    """Numba copies an array that it did not know to be contiguous, where NumPy gives a view."""
    return not array.flags.c_contiguous or result.ctypes.data == array.ctypes.data


def lacks(values, value):
    """Whether a number, or each entry of an array, differs from `value`."""


@overload(lacks)
def _lacks(values, value):
    def of_array(values, value):
        for entry in values.flat:  # noqa: SIM110
            if entry == value:
                return False
        return True

    return of_array if isinstance(values, types.Array) else lambda values, value: values != value


@register_jitable
def can_divide(a, b):
    """Numba crashes on the least integer % -1, and rounds up on a division by infinity."""
    return lacks(a, -(2**63)) and lacks(b, math.inf) and lacks(b, -math.inf)


@register_jitable
def can_take_roots(a, b):
    """NumPy's power of 0.5 is a square root, which differs from C's power at minus infinity."""
    return lacks(a, -math.inf)


def can_update(guard):
    if guard is None:
        return lambda array, values: broadcasts_to(values, array)
    return lambda array, values: broadcasts_to(values, array) and guard(array, values)


def heeds_dtype(shape, value, dtype):
    """Numba's `full` ignores Python's own types, such as `int`, and keeps that of the value."""
    return isinstance(dtype, types.DTypeSpec) or numba.typeof(dtype.typing_key()) == value


def stepped(start, stop, step):
    """`arange`, rounded as in NumPy."""
    return start + np.arange(len(np.arange(start, stop, step))) * ((start + step) - start)


def can_multiply(a, b):
    """NumPy takes a matrix of one entry for a number, and then makes 0 of 0 times infinity."""
    return min(a.size, b.size) > 1 or (all_finite(a) and all_finite(b))


def can_shuffle(rng, array):
    """NumPy makes no draws for an empty array, however many rows it has."""
    return array.size > 0 or len(array) == 0


def are_finite(a, b):
    return all_finite(a) and all_finite(b)


def is_square_system(a, b):
    return a.shape[0] == a.shape[1] and all_finite(a) and all_finite(b)


def least_squares(a, b):
    """With NumPy's cutoff for small singular values."""
    return np.linalg.lstsq(a, b, np.finfo(np.float64).eps * max(a.shape))


def is_far_from_a_tie(value, digits):
    """Python rounds the exact value, and NumPy a product."""
    scaled = abs(value) * 10.0**digits
    return 0 <= digits < 20 and scaled < 1e9 and abs(scaled % 1 - 0.5) > 1e-6


@register_jitable
def is_span(start, stop):
    return abs(float(start)) + abs(float(stop)) < LARGEST


def is_stepped_span(start, stop, step):
    return is_span(start, stop) and abs(stop - start) / LARGEST < abs(float(step)) < LARGEST


def are_repeats(values, counts):
    counts = np.asarray(counts)
    return all_between(counts, 0, 2**30) and (counts.ndim == 0 or counts.size == len(values))


def are_limits(values, low, high):
    return low <= high


def keeps_type(array, *limits):
    """Numba's `clip` gives the array's type, whatever the limits."""
    return array.dtype == types.float64 or all(limit == array.dtype for limit in limits)


def has_quantiles(values, level):
    return all_finite(values) and level == level


def are_knots(x, knots, values):
    if not (all_finite(knots) and all_finite(values) and all_finite(np.asarray(x))):
        return False
    return np.all(knots[:-1] < knots[1:])
