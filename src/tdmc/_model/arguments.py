"""Arrays that the user gives, such as a start or masses."""

from typing import Any

import numpy as np

from tdmc._compiler import Array
from tdmc._errors import InputError


def refuse_units(name: object, value: Any) -> None:
    """NumPy would strip the unit from a quantity, and say nothing."""
    if hasattr(value, "value_in_unit") or hasattr(value, "magnitude"):
        raise InputError(
            f"{name} carries a unit. Convert it to plain numbers in the model's units."
        )


def real_array(name: str, value: Any) -> Array | None:
    """A copy of `value` as an array, or None unless it is one or more real numbers."""
    refuse_units(name, value)
    try:
        array = np.array(value)
    except ValueError:  # its parts have uneven shapes
        return None
    return array if array.dtype.kind in "biuf" and array.size else None


def finite_array(name: str, value: Any) -> Array:
    """`value` as an array of finite real numbers, or an error that names it."""
    array = real_array(name, value)
    if array is None or not np.isfinite(array).all():
        raise InputError(f"{name} must be a finite number or an array of them, not {value!r}.")
    return array


def per_row(name: str, values: Array, shape: tuple[int, ...]) -> Array:
    """Spread one value for each row of the state, or one for each component, over the state."""
    missing_axes = (1,) * (len(shape) - values.ndim)
    padded = values.reshape(values.shape + missing_axes)
    try:
        return np.broadcast_to(padded if values.size > 1 else values.item(), shape)
    except ValueError:
        raise InputError(
            f"{name} has shape {values.shape}, and the state has shape {shape}. "
            "Give one number, or one for each row of start."
        ) from None
