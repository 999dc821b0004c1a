"""What programs rely on. A line of interface.txt may gain an option, but never lose one."""

import dataclasses
import inspect
from collections import defaultdict
from pathlib import Path

from harness import python

import tdmc
from tdmc._cli.main import _parser


def public(names):
    return sorted(name for name in names if not name.startswith("_"))


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    return str(inspect.Signature(bare))


def describe(name, thing):
    if inspect.ismodule(thing):
        assert public(vars(thing)) == sorted(thing.__all__)
        for member in sorted(thing.__all__):
            yield from describe(f"{name}.{member}", getattr(thing, member))
    elif inspect.isclass(thing) and issubclass(thing, BaseException):
        yield f"{name}: {', '.join(base.__name__ for base in thing.__bases__)}"
    elif inspect.isclass(thing):
        fields = (
            [f.name for f in dataclasses.fields(thing)] if dataclasses.is_dataclass(thing) else []
        )
        made_by_users = thing is tdmc.Branching or not (fields or thing is tdmc.core.Population)
        yield name + (signature(thing) if made_by_users else "")
        for member in public({*dir(thing), *fields}):
            yield from describe(f"{name}.{member}", getattr(thing, member, None))
    else:
        yield name + (signature(thing) if inspect.isfunction(thing) else "")


def commands(parser):
    for action in parser._actions:
        if isinstance(action.choices, dict):
            for command in action.choices.values():
                yield from commands(command)
    flags = [flag for action in parser._actions for flag in action.option_strings[-1:]]
    yield f"{parser.prog}: {' '.join(sorted(flags))}"


def interface():
    return [*describe("tdmc", tdmc), *commands(_parser())]


def test_the_exports_signatures_and_flags_are_pinned():
    assert interface() == Path(__file__).with_name("interface.txt").read_text().splitlines()


def test_an_option_has_one_default_in_every_job_and_is_in_the_manual():
    defaults, manual = (
        defaultdict(set),
        (Path(__file__).parents[1] / "docs/interface.md").read_text(),
    )
    for job in (
        "expectation",
        "probability",
        "passage_time",
        "assimilate",
        "Filter",
        "ground_state",
        "simulate",
        "Likelihood",
        "fit",
        "posterior",
        "variational",
        "growth_rate",
    ):
        for name, parameter in inspect.signature(getattr(tdmc, job)).parameters.items():
            if parameter.default is not parameter.empty:
                defaults[name].add(repr(parameter.default))
    varying = {name for name, found in defaults.items() if len(found) > 1}
    assert varying == {
        "walkers",
        "paths",
        "branching",
    }  # a simulation has a path; a Likelihood no bias
    assert [name for name in (*defaults, *tdmc.__all__) if f"`{name}" not in manual] == []


def test_heavy_libraries_load_only_when_used():
    heavy = {"pandas", "matplotlib", "xarray", "h5py", "rich", "openmm", "ase", "scipy.linalg"}
    assert python(f"import sys, tdmc; print(sorted({heavy} & set(sys.modules)))").strip() == "[]"
