"""The kinds of value that the list speaks of. A kind is some words, each with a test."""

from collections.abc import Callable
from typing import Any

from numba.core import types

from tdmc._model.jitted.draws import GENERATOR

Kind = tuple[str, ...]
Test = Callable[[Any], Any]

# NumPy and Numba promote narrow numbers differently, so they can be held but not computed with.
ELEMENTS = {
    "float": {types.float64},
    "int": {types.int64},
    "bool": {types.boolean},
    "complex": {types.complex128},
    "small int": {types.int8, types.int16, types.int32, types.uint8, types.uint16, types.uint32},
    "float32": {types.float32},
}
WIDER = {
    types.boolean: (types.int64, types.float64, types.complex128),
    types.int64: (types.float64, types.complex128),
    types.float64: (types.complex128,),
}
RANKS = {0: "0-d array", 1: "vector", 2: "matrix", 3: "tensor"}  # the last stands for any more


def _is(*classes: Any) -> Test:
    return lambda kind: isinstance(kind, classes)


def _array(element: str, rank: int) -> Test:
    return lambda kind: (
        isinstance(kind, types.Array)
        and kind.dtype in ELEMENTS[element]
        and min(kind.ndim, 3) == rank
    )


def _list(*words: str) -> Test:
    return lambda kind: isinstance(kind, types.List) and matches(kind.dtype, words)


def _tuple(*words: str) -> Test:
    return lambda kind: (
        isinstance(kind, types.BaseTuple) and all(matches(part, words) for part in kind)
    )


def _is_mixed_index(kind: Any) -> bool:
    """Such as [2, indices, :]. NumPy moves the axes if a slice parts an array from an integer."""
    if not _tuple(*WHOLE, "slice", *INDICES, "bool vector")(kind):
        return False
    arrays = [part for part in kind if isinstance(part, types.Array)]
    places = [k for k, part in enumerate(kind) if not isinstance(part, types.SliceType)]
    return len(arrays) == 1 and places[-1] - places[0] < len(places)


def _is_key(kind: Any) -> bool:
    return matches(kind, ("int", "float", "bool", "text", "tuple of ints"))


def _is_dtype(kind: Any) -> bool:
    if isinstance(kind, types.Function):
        return kind.typing_key in (float, int, bool)
    return isinstance(kind, types.DTypeSpec) and matches(kind.dtype, tuple(ELEMENTS))


TESTS: dict[str, Test] = {
    **{word: members.__contains__ for word, members in ELEMENTS.items()},
    **{f"{word} {RANKS[rank]}": _array(word, rank) for word in ELEMENTS for rank in RANKS},
    "list of floats": _list("float"),
    "list of ints": _list("int"),
    "list of bools": _list("bool"),
    "list of rows": _list("list of floats", "list of ints", "tuple of numbers"),
    "list of tuples": _list("tuple of numbers"),
    "list": _is(types.List),
    "tuple of ints": _tuple("int"),
    "tuple of numbers": _tuple("float", "int", "bool"),
    "tuple of arrays": _tuple(*(f"{e} {RANKS[k]}" for e in ("float", "int") for k in (1, 2, 3))),
    "empty tuple": _tuple(),
    "tuple": _is(types.BaseTuple),
    "set": lambda kind: isinstance(kind, types.Set) and _is_key(kind.dtype),
    "dict": lambda kind: isinstance(kind, types.DictType) and _is_key(kind.key_type),
    "slice": _is(types.SliceType),
    "ellipsis": _is(types.EllipsisType),
    "basic index": _tuple("int", "small int", "slice", "none", "ellipsis"),
    "mixed index": _is_mixed_index,
    "paired index": lambda kind: _tuple("int vector")(kind) and len(kind) == 2,
    "range": _is(types.RangeType),
    "flat": _is(types.NumpyFlatType),
    "iterator": _is(
        types.ZipType,
        types.EnumerateType,
        types.NumpyNdIndexType,
        types.NumpyNdEnumerateType,
        types.DictItemsIterableType,
        types.DictKeysIterableType,
        types.DictValuesIterableType,
        types.RangeIteratorType,  # these three are what Python passes to a comprehension
        types.ArrayIterator,
        types.ListIter,
        types.UniTupleIter,
        types.DictIteratorType,
    ),
    "record": _is(types.Record),
    "dtype": _is_dtype,
    "text": _is(types.UnicodeType),
    "none": _is(types.NoneType),
    "rng": lambda kind: kind == GENERATOR,
}


def matches(kind: Any, words: Kind) -> bool:
    return any(TESTS[word](types.unliteral(kind)) for word in words)


def describe(kind: Any) -> str:
    return next((word for word, test in TESTS.items() if test(kind)), str(kind))


def arrays(*elements: str, ranks: tuple[int, ...] = (1, 2, 3)) -> Kind:
    return tuple(f"{element} {RANKS[rank]}" for rank in ranks for element in elements)


def fits(value: Any, slot: Any) -> bool:
    """Whether Numba keeps `value` as it is in a place of type `slot`, where Python has no types."""
    value, slot = types.unliteral(value), types.unliteral(slot)
    if isinstance(value, types.BaseTuple) and isinstance(slot, types.BaseTuple):
        return len(value) == len(slot) and all(map(fits, value, slot))
    if isinstance(value, types.Array) and isinstance(slot, types.Array):
        return bool(value.dtype == slot.dtype)
    return value == slot or slot in WIDER.get(value, ())


def can_hold(container: Any, *parts: Any) -> bool:
    """An item, or for a dict a key and perhaps its value."""
    if isinstance(container, types.LiteralStrKeyDict | types.LiteralList):
        return False
    if isinstance(container, types.DictType):
        return all(map(fits, parts, (container.key_type, container.value_type)))
    return all(fits(part, container.dtype) for part in parts)


FLOAT, INT, BOOL, COMPLEX = ("float",), ("int",), ("bool",), ("complex",)
NUMBER = FLOAT + INT
REAL = NUMBER + BOOL
WHOLE = (*INT, "small int")
SCALAR = (*REAL, "small int", "float32")

FLOATS, INTS, BOOLS = arrays("float"), arrays("int"), arrays("bool")
COMPLEXES = arrays("complex")
NUMBERS = arrays("float", "int")
REALS = NUMBERS + BOOLS
ARRAY = arrays(*ELEMENTS)
VECTOR = arrays("float", "int", ranks=(1,))
MATRIX = arrays("float", "int", ranks=(2,))
FLOAT_VECTOR, FLOAT_MATRIX = ("float vector",), ("float matrix",)
INDICES = "int vector", "small int vector"
MASK = ("bool vector",)
BOXED = arrays("float", "int", ranks=(0,))  # as np.where gives for numbers

LIST, TUPLE, SET, DICT = ("list",), ("tuple",), ("set",), ("dict",)
NUMBER_LIST = "list of floats", "list of ints"
SHAPE = "int", "tuple of ints"
SLICE, FLAT, DTYPE, NONE, RNG = ("slice",), ("flat",), ("dtype",), ("none",), ("rng",)
KEY = *REAL, "text", "tuple of ints"
ITEM = *REAL, "tuple", "list", *ARRAY, *COMPLEX, "text"
ITERABLE = *ARRAY, "list", "tuple", "range", "dict", "flat", "iterator"  # a set's order differs
