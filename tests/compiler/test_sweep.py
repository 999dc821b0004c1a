"""Every function that the compiler implements, over its whole domain, against its library's own."""

import distribution_cases
import library_cases
import numpy as np
import pytest
import sweep
from distribution_cases import EXAMPLES, is_compiled, methods_of
from library_cases import CASES, resolve
from scipy import stats

from tdmc._compiler.front import arrays, complexes, dispatch, selections
from tdmc._compiler.front.language.calls import Interpreter
from tdmc._compiler.front.language.preamble import BUILTINS
from tdmc._compiler.graph import RULES

# What models run most is swept in every run of the tests.
USUAL = ("rule.", "math.", "numpy.interp", "numpy.linalg.solve", "scipy.special.logsumexp")
USUAL_FAMILIES = {"norm", "lognorm", "t", "gamma", "poisson", "binom", "nbinom"}
# The sweep of the families goes through these.
OF_FAMILIES = {"scipy.stats.rv_continuous", "scipy.stats.rv_discrete"}
OF_FAMILIES |= {"scipy.array_api_extra.apply_where", "scipy.lazywhere"}
NO_NUMBERS = {"builtins.str", "builtins.repr", "builtins.format", "builtins.type"}


def marked(names, is_usual):
    return [pytest.param(n, marks=() if is_usual(n) else pytest.mark.slow) for n in sorted(names)]


def implemented():
    own = [name.removeprefix("builtin_") for name in dir(Interpreter) if "builtin_" in name]
    by_kind = {
        "rule": RULES,
        "builtins": own,
        "array": arrays.METHODS,
        "complex": [*complexes.LINEAR, *complexes.BILINEAR, *complexes.OTHERS],
        "selection": [*selections.REDUCTIONS, *selections.BY_ENTRY, *selections.OTHERS],
    }
    named = {f"{kind}.{name}" for kind, names in by_kind.items() for name in names}
    return named | {*dispatch.ROUTINES, *dispatch.METHODS, *BUILTINS}


def test_every_function_is_swept():
    swept = {name for name, cases in CASES.items() if cases}
    assert implemented() - swept == OF_FAMILIES | NO_NUMBERS


def test_every_family_is_swept():
    kinds = stats.rv_continuous | stats.rv_discrete
    assert {name for name, thing in vars(stats).items() if isinstance(thing, kinds)} == {*EXAMPLES}


@pytest.mark.parametrize("name", marked(CASES, lambda name: name.startswith(USUAL)))
def test_a_function(name):
    wrong = [line for case in CASES[name] for line in sweep.mistakes(resolve(name), case)]
    assert not wrong, f"{len(wrong)} points, such as\n" + "\n".join(wrong[:5])


@pytest.mark.parametrize("name", marked(EXAMPLES, USUAL_FAMILIES.__contains__))
def test_a_family(name):
    family = getattr(stats, name)
    methods = [method for method in methods_of(family) if is_compiled(family, method)]
    if name in USUAL_FAMILIES:
        assert {*methods} >= {*methods_of(family)} - {"ppf", "isf", "logcdf"}
    if not methods:
        pytest.skip("all of it takes the next path")
    wrong = distribution_cases.mistakes(family, methods)
    assert not wrong, f"{len(wrong)} points, such as\n" + "\n".join(wrong[:5])


@pytest.mark.parametrize(
    ("name", "wrong"),
    [
        pytest.param("math.log1p", lambda v: np.log(1 + v), id="digits near 0"),
        pytest.param("math.tanh", lambda v: np.tanh(v) * (1 + 1e-10), id="a small factor"),
        pytest.param("math.floor", lambda v: np.ceil(v) - 1, id="the side of a jump"),
        pytest.param("math.sqrt", np.sqrt, id="an exception"),
    ],
)
def test_the_sweep_sees_a_wrong_function(name, wrong, monkeypatch):
    case = sweep.Case(library_cases.one, np.array([-0.5, 1e-17, 2.0]))
    assert not sweep.mistakes(resolve(name), case)
    monkeypatch.setitem(dispatch.ROUTINES, name, wrong)
    assert sweep.mistakes(resolve(name), case)
