"""All that has been read of a model's functions. Each is read once, and that is then the model."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from tdmc._compiler.traces import Trace
from tdmc._errors import Error
from tdmc._model.function import ModelFunction
from tdmc._model.parameters import Parameters
from tdmc._model.paths import BATCHED, NUMBA, PYTHON, VECTOR
from tdmc._model.probe import Probe
from tdmc._model.reading import Form, Reading
from tdmc._model.slow_path import Shape
from tdmc._model.snapshot import Snapshot

THEN_AND_NOW = "{} was {}, and is now {}"


class Readings:
    """A `Likelihood` or a `Filter` outlives the call that read its model, and so seals this.

    From then on, whatever needs a user's function itself first makes sure that it has not changed.
    """

    def __init__(self) -> None:
        self._all: list[Reading] = []
        self._sources: dict[str, str] = {}  # of the files that were traced, which a worker may lack
        self._snapshots: dict[str, Snapshot] = {}  # by name, of the functions that have no trace
        self.watched: dict[str, ModelFunction] = {}
        self.owner = ""  # what has sealed it

    def __iter__(self) -> Iterator[Reading]:
        return iter(self._all)

    def __copy__(self) -> "Readings":
        """One to which more may be added."""
        twin = Readings()
        vars(twin).update(vars(self), _all=list(self._all), _snapshots=dict(self._snapshots))
        return twin

    def of(self, probe: Probe, form: Form) -> Reading:
        for reading in self._all:
            if reading.function.is_like(probe.function) and reading.probe.shapes == probe.shapes:
                return reading
        self.require_unchanged(probe.function.name)
        self._all.append(Reading(probe, form, self._sources))
        return self._all[-1]

    def watch(self, function: ModelFunction) -> None:
        """One that no kernel calls, but that checkpoints and workers must agree in."""
        self.watched[function.name] = function

    def trace(self, reading: Reading, form: Form) -> Trace | None:
        """None unless the function is vector code."""
        if reading.verdict.path == VECTOR and form not in reading.traces:
            self.require_unchanged(reading.function.name)
            add = reading.add_trace if form.keeps_loops else reading.add_unrolled_trace
            add(form)
        return reading.traces[form] if reading.verdict.path == VECTOR else None

    def jitted(self, reading: Reading, shape: Shape) -> Any:
        """None unless the function takes the Numba path."""
        if reading.verdict.path == NUMBA and shape not in reading.jitted:
            self.require_unchanged(reading.function.name)
            reading.add_jitted(shape)
        return reading.jitted[shape] if reading.verdict.path == NUMBA else None

    def untraced(self) -> list[Reading]:
        return [reading for reading in self._all if reading.verdict.path != VECTOR]

    def may_trace(self, function: ModelFunction) -> bool:
        slow = (reading.function.function for reading in self.untraced())
        return not function.batched and not any(each is function.function for each in slow)

    @property
    def hold_params(self) -> bool:
        """Whether traces have the values of `params` built in."""
        return any(reading.verdict.fixed for reading in self._all)

    @property
    def share_draws(self) -> bool:
        """Whether a batched function draws for many walkers at once."""
        return any(reading.function.batched and reading.probe.draws for reading in self._all)

    @property
    def timed(self) -> list[ModelFunction]:
        """The functions that take the time."""
        return [reading.function for reading in self._all if "t" in reading.function.needs]

    def merely_whole(self, parameters: Parameters) -> set[str]:
        """The parameters that were given as integers, and whose traces suit floats just as well."""
        users = [reading for reading in self._all if "params" in reading.function.needs]
        whole = [name for name, array in parameters.arrays.items() if array.dtype.kind == "i"]

        def suit_floats(*names: str) -> bool:
            floats = parameters.with_floats(names)
            return all(r.verdict.path == VECTOR and r.traces_alike(floats) for r in users)

        if not whole or suit_floats(*whole):
            return set(whole)
        return set(filter(suit_floats, whole)) if len(whole) > 1 else set()

    def report(self) -> dict[str, str]:
        """Each function's path. Where it was read in several ways, the one with most to explain."""
        found: dict[str, str] = {}
        for reading in self._all:
            name = reading.function.name
            found[name] = max(found.get(name, ""), str(reading.verdict), key=len)
        return found

    def seal(self, owner: str, unread: Iterable[ModelFunction] = ()) -> None:
        """`unread` functions may have to wait for data that show the shape of an argument."""
        self.owner = self.owner or owner
        read = {reading.function.name for reading in self._all}
        for function in unread:
            if function.name not in read:
                self._snapshots[function.name] = Snapshot(function)
        for reading in self.untraced():
            known = self._snapshots.get(reading.function.name)
            if known is None or known.probe is None:
                self._snapshots[reading.function.name] = Snapshot(reading.function, reading.probe)

    @contextmanager
    def in_use(self) -> Iterator[None]:
        """Wraps each use of a sealed model, since Python runs a function as it is now."""
        live = {r.function.name for r in self._all if r.verdict.path in (PYTHON, BATCHED)}
        count = len(self._all)
        for name in sorted(live):
            self.require_unchanged(name)
        try:
            yield
        finally:
            for name in live & self._snapshots.keys():
                self._snapshots[name].forget_scratch()
            if len(self._all) > count:
                self.seal(self.owner)

    def changes(self, name: str) -> list[str]:
        """How a function is seen to differ from what it was when the model was sealed."""
        if not self.owner:
            return []
        for reading in self._all:
            if reading.function.name == name and reading.verdict.path == VECTOR:
                alike = reading.traces_alike()
                return [] if alike else [f"{reading.function} computes something else"]
        return self._snapshots[name].differences(THEN_AND_NOW) if name in self._snapshots else []

    def require_unchanged(self, *names: str) -> None:
        found = [change for name in dict.fromkeys(names) for change in self.changes(name)]
        if found:
            raise changed_model(self.owner, found)


def changed_model(owner: str, changes: list[str]) -> Error:
    """Not a `ModelError`, which a search would take for impossible parameters."""
    return Error(
        f"The model has changed since this {owner} was made: {'; '.join(changes[:5])}. What was "
        "asked for needs the model's own code, and so would mix the old model with the new. Undo "
        f"the change or make a new {owner}, and pass what varies in params= or inputs=."
    )
