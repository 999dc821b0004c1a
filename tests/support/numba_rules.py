"""Compare an entry of the Numba path's list with NumPy, on samples of each kind that it takes.

Wherever Numba gives an answer, it must be NumPy's. Where it raises, Python repeats the call.
"""

import itertools
import math
import operator
import random
import warnings
from collections.abc import Iterator, MappingView
from dataclasses import dataclass
from unittest import mock

import numba
import numpy as np
from numba.core.utils import OPERATORS_TO_BUILTINS
from numba_harness import generator

from tdmc._model.jitted import RefusedError, draws, editing, pipeline, review
from tdmc._model.jitted.allowed import ALLOWED
from tdmc._model.jitted.operations import name_of
from tdmc._model.jitted.preparation import is_bound
from tdmc._model.jitted.rules import Rule

RULES = [rule for rules in ALLOWED.values() for rule in rules]
OPTIONS = editing.OPTIONS | {"no_cpython_wrapper": False}
MOST_CALLS = 600  # of one compiled function
NAN, INF = math.nan, math.inf


@dataclass
class Samples:
    """`text` makes the argument from one of `values`, inside the compiled function."""

    values: list
    text: str = "{}"


def arrays(dtype, rank, fillings):
    """Each filling in each shape, and a positive definite matrix."""
    shapes = {
        0: [()],
        1: [(3,), (4,), (1,), (0,), (2,), (40,)],
        2: [(3, 3), (3, 4), (4, 3), (1, 3), (1, 1), (0, 3), (3, 0)],
        3: [(3, 3, 3), (3, 1, 4), (2, 0, 3)],
    }[rank]
    found = [
        np.resize(np.array(filling).astype(dtype), shape)
        for filling in fillings
        for shape in shapes
    ]
    if rank == 2:
        found.insert(0, np.array([[4, 1, 0], [1, 3, 1], [0, 1, 2]], dtype))
    return found


FLOATS = [0.5, 2.0, 1.0, -1.5, 0.0, -0.0, 2.5, 0.25, 40.0, 700.3, -3.0, NAN, INF, -INF]
FLOATS += [1e-3, 1e-300, 1e19, -1e300]
INTS = [1, 2, 0, -1, 3, -3, 4, -5, 9, 12, 64, 200, 2**62, 2**63 - 1, -(2**63)]
FILLINGS = {
    "float": (
        float,
        [
            [0.5, 1.25, 2.0, 3.5, 7.0],
            [2.5, -1.0, 0.0, -1.0, 0.75, -6.5, 0.1],
            [1.0, NAN, -2.0, NAN, 0.0],
            [INF, -0.0, -INF, 1e300, 3.0],
            [0.0],
        ],
    ),
    "int": (np.int64, [[0, 1, 2, 2, 1], [2, -1, -3, 0], [3, 7, -4, 70, 1], [2**62, -(2**63), 5]]),
    "bool": (bool, [[1, 0, 1, 1, 0], [0], [1]]),
    "complex": (complex, [[1 + 2j, -0.5j, 3, 0], [complex(NAN, 1), 1j]]),
    "small int": (np.int8, [[0, 2, 1, -1], [127, -128, 3]]),
    "float32": (np.float32, [[0.1, -2.5, 3e30], [NAN, 1]]),
}
SAMPLES = {
    f"{element} {name}": Samples(arrays(dtype, rank, fillings))
    for element, (dtype, fillings) in FILLINGS.items()
    for rank, name in enumerate(["0-d array", "vector", "matrix", "tensor"])
}
VECTORS = SAMPLES["float vector"].values
INDICES = SAMPLES["int vector"].values
MATRICES = SAMPLES["float matrix"].values
PAIRS = [(1, 2), (3, 3), (0, 0), (-1, 3), (-3, -1), (3, 0), (0, -5), (3, 4), (2, 2**62)]
SLICES = [(0, 3, 1), (1, 9, 2), (-1, -9, -1), (2, 1, 1), (0, 3, 0), (-9, 2, 1), (9, 0, -2)]
SAMPLES |= {
    "float": Samples(FLOATS),
    "int": Samples(INTS),
    "bool": Samples([True, False]),
    "complex": Samples([1 + 2j, -0.5j, 0j, 800 + 0j, complex(NAN, 1)]),
    "small int": Samples([np.int8(k) for k in (1, 0, -1, 3, 127, -128)]),
    "float32": Samples([np.float32(value) for value in (0.1, -2.5, 0, NAN, 3e30)]),
    "list of floats": Samples(VECTORS, "[float(e) for e in {}]"),
    "list of ints": Samples(INDICES, "[int(e) for e in {}]"),
    "list of bools": Samples(VECTORS, "[bool(e > 0) for e in {}]"),
    "list of rows": Samples(VECTORS, "[(float(e), 1.0) for e in {}]"),
    "list of tuples": Samples(INDICES, "[(int(e), 2) for e in {}]"),
    "list": Samples(VECTORS, "[float(e) for e in {}]"),
    "tuple of ints": Samples(PAIRS),
    "tuple of numbers": Samples([(0.5, 2, -1.0), (NAN, 1, INF), (0.0, 0, 1e19)]),
    "tuple of arrays": Samples(list(itertools.product(MATRICES[:8], repeat=2))),
    "tuple": Samples([(0.5, 2.0, -1.0), (NAN, 0.0, INF)]),
    "set": Samples(VECTORS[:12], "set({})"),
    "dict": Samples(VECTORS[:12], "{{float(e): e + 1 for e in {}}}"),
    "slice": Samples(SLICES, "slice({0}[0], {0}[1], {0}[2])"),
    "ellipsis": Samples([0], "..."),
    "basic index": Samples(PAIRS, "(slice({0}[0], None), {0}[1])"),
    "mixed index": Samples(INDICES + INDICES[:3], "(slice(1, None), {})"),
    "paired index": Samples(list(itertools.product(INDICES[:14], repeat=2))),
    "empty tuple": Samples([0], "()"),
    "range": Samples(SLICES, "range({0}[0], {0}[1], {0}[2])"),
    "flat": Samples(MATRICES, "{}.flat"),
    "iterator": Samples(VECTORS, "enumerate({})"),
    "record": Samples([np.array([(1.5, 2)], [("left", float), ("right", int)])[0]]),
    "dtype": Samples([0], "int"),
    "text": Samples([0], "'right'"),
    "none": Samples([0], "None"),
    "rng": Samples(
        [np.arange(draws.WORDS) * 0x1234567890ABCDF + k for k in range(3)], "seeded({})"
    ),
}
# Other types that go by the same word.
VARIANTS = {
    "dtype": [Samples([0], text) for text in ("float", "bool", "np.int8", "np.float32")],
    "float vector": [Samples(VECTORS, "{}[::-1]")],
    "float matrix": [Samples(MATRICES, text) for text in ("{}.T", "{}[:, ::-1]", "{}[:, :]")],
    "flat": [Samples(MATRICES, text) for text in ("{}.T.flat", "{}[:, ::2].flat")],
    "list": [SAMPLES["list of ints"], SAMPLES["list of tuples"]],
    "list of rows": [Samples(INDICES[:12], "[[1.5] * int(abs(e)) for e in {}]")],
    "tuple of arrays": [
        Samples(list(itertools.product(VECTORS[:6], others)))
        for others in (VECTORS[:6], INDICES[:6])
    ],
    "set": [Samples(INDICES, "set({})")],
    "dict": [Samples(INDICES, "{{int(e): 1 for e in {}}}")],
    "basic index": [Samples(PAIRS, text) for text in ("({0}[0], None)", "(..., {0}[1])")],
    "mixed index": [
        Samples(INDICES, "({}, 2)"),
        Samples(SAMPLES["bool vector"].values, "({}, slice(None))"),
        Samples(SAMPLES["bool vector"].values, "(-1, {})"),
    ],
    "iterator": [Samples(VECTORS, "zip({0}, {0}[1:])")],
}
WRITTEN = {
    operator.getitem: "r = a[b]",
    operator.setitem: "a[b] = c; r = 0",
    operator.delitem: "del a[b]; r = 0",
    operator.contains: "r = b in a",
    operator.not_: "r = not a",
    iter: "r = [e for e in a]",
    ".ndim": "r = a.copy().ndim",  # Numba folds that of an argument
    is_bound: "if a: r = 1",
}
# These take a length or a count, with which a vast number would only exhaust the memory.
SIZED = {"range", "prange", "arange", "linspace", "ndindex", "matrix_power", ".permutation()"}
SIZED |= {"zeros", "ones", "empty", "full", "eye", "identity", "**", "pow", "<<", "round"}


SEEDING = {draws.seeded: [Rule(draws.seeded, (("int vector",),))]}


def name(rule):
    module = getattr(rule.what, "__module__", None) or "numpy"
    prefix = (
        "" if isinstance(rule.what, str) or module in ("builtins", "_operator") else f"{module}."
    )
    return f"{prefix}{name_of(rule.what)}-{ALLOWED[rule.what].index(rule)}"


def statement(rule):
    """Sets r from a, b, c and so on."""
    what, letters = rule.what, list("abcde"[: len(rule.kinds)])
    if what in (set, dict) and not letters:
        return "r = set(); r.add(1)" if what is set else "r = dict(); r[1] = 2.0"
    if what in WRITTEN:
        return WRITTEN[what]
    if symbol := OPERATORS_TO_BUILTINS.get(what):
        if len(letters) == 1:
            return f"r = {symbol} a"
        updates = symbol.endswith("=") and what.__name__.startswith("i")
        return f"a {symbol} b; r = a" if updates else f"r = a {symbol} b"
    for k, keyword in enumerate(rule.keywords, len(letters) - len(rule.keywords)):
        letters[k] = f"{keyword}={letters[k]}"
    if not isinstance(what, str):
        return f"r = function({', '.join(letters)})"
    return f"r = a{what[:-1]}{', '.join(letters[1:])})" if what.endswith(")") else f"r = a{what}"


def shown(value):
    """The text that makes a result of this kind fit to return."""
    if isinstance(value, Iterator | MappingView | range | np.flatiter):
        return "[e for e in r]"
    if isinstance(value, slice):
        return "np.arange(5)[r]"
    return "np.ones(1, r)" if isinstance(value, np.dtype) else "r"


def build(rule, choice, ending, seeded):
    """It also returns the arguments, which it may have changed, and a further draw."""
    letters = "abcde"[: len(choice)]
    lines = [f"{a} = {s.text.format(a + '0')}" for a, s in zip(letters, choice, strict=True)]
    after = ""
    if choice and choice[0] is SAMPLES["rng"]:
        after = "a.random()"
    elif choice and rule.kinds[0][0] in ("list", "set", "dict", "list of floats"):
        after = "len(a), a" if choice[0].text[0] in "[{s" else ""
    if after and ending == "r" and choice[0].text.startswith("[[1.5]"):
        after = ""
    lines += [statement(rule), f"return {ending}, {after}"]
    text = f"def check({', '.join(a + '0' for a in letters)}):\n    " + "\n    ".join(lines)
    names = {"np": np, "function": rule.what, "seeded": seeded}
    exec(text, names)
    return names["check"], text


def real_generator(words):
    return generator(words[:3].view(np.uint64))


def fresh(value, scalars=None):
    if isinstance(value, tuple):
        return tuple(fresh(part, scalars) for part in value)
    if isinstance(value, np.ndarray):
        return value.copy()
    return np.array(value)[()] if scalars == "NumPy's" else value


def outcome(function, args):
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            return function(*args)
    except Exception as error:
        return error


def same(found, expected):
    """In shape, value and kind of element. A lone number may have been widened."""
    if isinstance(expected, Exception):
        return False
    if isinstance(expected, dict):
        return same(list(found.items()), list(expected.items()))
    if isinstance(expected, tuple | list):
        return len(found) == len(expected) and all(map(same, found, expected))
    if isinstance(expected, set):
        return same(sorted(found), sorted(expected))
    if isinstance(expected, str | None):
        return found == expected
    found, expected = np.asarray(found), np.asarray(expected)
    if found.shape != expected.shape or (found.ndim and found.dtype != expected.dtype):
        return False
    if found.dtype.kind in "bi" and expected.dtype.kind in "biO":
        return np.array_equal(found, expected)
    if expected.dtype.kind == "O":
        expected = expected.astype(float)
    with np.errstate(all="ignore"):
        scale = np.abs(expected[np.isfinite(expected)].astype(complex)).max(initial=0)
        return np.allclose(found, expected, 1e-11, 1e-14 * min(scale, 100), equal_nan=True)


def calls(rule, choice):
    def is_vast(value):
        return any(map(is_vast, value)) if isinstance(value, tuple) else 1e6 < abs(value) < INF

    pools = [samples.values for samples in choice]
    for k, pool in enumerate(pools):
        sized = name_of(rule.what) in SIZED or (
            rule.keywords[-1:] == ("size",) and k == len(pools) - 1
        )
        if sized and not isinstance(pool[0], np.ndarray):
            pools[k] = [value for value in pool if not is_vast(value)]
    if math.prod(map(len, pools)) <= MOST_CALLS:
        return list(itertools.product(*pools))
    pick = random.Random(0).choice
    usual = [tuple(pick(pool[:3]) for pool in pools) for _ in range(MOST_CALLS // 10)]
    return usual + [tuple(map(pick, pools)) for _ in range(MOST_CALLS)]


def oracle(rule, choice, ending):
    function, _ = build(rule, choice, ending, real_generator)
    if name_of(rule.what) in ("argsort", ".argsort()"):  # whose ties NumPy leaves open
        return lambda a: (np.argsort(eval(choice[0].text.format("a")), kind="stable"),)
    return function


def compare(rule, choice):
    """How many calls Numba answered by this rule. Raises an AssertionError for a wrong answer."""
    tried = calls(rule, choice)
    plain = oracle(rule, choice, "r")
    results = (outcome(plain, fresh(args)) for args in tried)
    ending = shown(next((r[0] for r in results if not isinstance(r, Exception)), None))
    function, text = build(rule, choice, ending, draws.seeded)
    compiled = numba.njit(function, pipeline_class=pipeline.Compiler, **OPTIONS)
    spy = mock.patch.object(review, "_rule_for", side_effect=recording(used := []))
    try:
        with spy, mock.patch.dict(ALLOWED, SEEDING), warnings.catch_warnings(action="ignore"):
            compiled.compile(tuple(map(numba.typeof, tried[0])))
    except RefusedError:
        return 0
    reference, answered = oracle(rule, choice, ending), 0
    for args in tried if rule in used else ():
        given = fresh(args)
        found = outcome(compiled, given)
        if isinstance(found, Exception):
            continue
        answered += 1
        for scalars in ["Python's"] if "reverse" in rule.keywords else ["Python's", "NumPy's"]:
            theirs = fresh(args, scalars)
            expected = outcome(reference, theirs)
            if "empty" in name_of(rule.what) and not isinstance(expected, Exception):
                found[0][...] = expected[0][...] = 0
            report = f"{text}\nwith {scalars} {args}\ngives {found}\nand not {expected!r}"
            assert same(found, expected), report
            for mine, other, samples in zip(given, theirs, choice, strict=True):
                if isinstance(mine, np.ndarray) and samples is not SAMPLES["rng"]:
                    assert same(mine, other), f"{report}\nand leaves {mine}, not {other}"
                    assert is_view(found[0], mine) == is_view(expected[0], other), f"View? {report}"
    return answered


def is_view(result, array):
    return isinstance(result, np.ndarray) and np.shares_memory(result, array)


def recording(used, find=review._rule_for):
    def record(*args):
        found = find(*args)
        used.append(found[0])
        return found

    return record


def choices(rule):
    """Of samples for its arguments, the most usual first."""
    options = [
        [SAMPLES[word] for word in kind] + [s for word in kind for s in VARIANTS.get(word, ())]
        for kind in rule.kinds
    ]
    places = sorted(itertools.product(*(range(len(found)) for found in options)), key=sum)
    return [[found[k] for found, k in zip(options, place, strict=True)] for place in places]


def check(rule, more=0):
    """Compare until Numba has answered by this rule, and then for up to `more` other types."""
    waiting = choices(rule)
    while not compare(rule, waiting.pop(0)):
        assert waiting, f"Numba never answers by the rule {name(rule)}"
    for choice in random.Random(0).sample(waiting, min(more, len(waiting))):
        compare(rule, choice)


def has_check(rule):
    """Whether NumPy answers any of the calls that are written for it. Nothing is compiled."""
    for choice in choices(rule):
        function = oracle(rule, choice, "r")
        pools = (samples.values[:3] for samples in choice)
        for args in itertools.product(*pools):
            if not isinstance(outcome(function, fresh(args)), Exception):
                return True
    return False
