"""What the user said, and what is compiled from it. No run changes either."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, Self, TypeVar

import numpy as np

from tdmc._compiler import NOTHING_SHARED
from tdmc._engine.fields import COMMON, Fields
from tdmc._engine.kernels import Readout, Walker
from tdmc._engine.walkers import Walkers
from tdmc._errors import PopulationError
from tdmc._model import CheckedKernel, Model, Parameters, State, place
from tdmc._types import Array, Shape

Part = TypeVar("Part")
KERNELS = CheckedKernel, Readout


class Compiled:
    """The kernels of a problem, and whatever else follows from it, each made when first needed.

    A problem that differs from its `origin` only in the values of `params` borrows that one's.
    """

    def __init__(self, origin: "Problem | None" = None) -> None:
        self.origin = origin
        self.parts: dict[str, Any] = {}
        if origin is not None:  # kernels are copied only when they are needed
            made = origin.compiled.parts.copy()  # since another thread may add to it
            self.parts = {k: part for k, part in made.items() if not isinstance(part, KERNELS)}

    def __reduce__(self) -> tuple[Any, ...]:
        return Compiled, ()  # another machine compiles for its own processor


class compiled_part(Generic[Part]):
    """Makes a method of a `Problem` a property, whose value is kept in its `Compiled`."""

    def __init__(self, build: Callable[[Any], Part]) -> None:
        self._build = build
        self._name = build.__name__
        self.__doc__ = build.__doc__

    def __get__(self, problem: Any, owner: type | None = None) -> Part:
        parts = problem.compiled.parts
        if self._name not in parts:
            parts[self._name] = self._made(problem)
        part: Part = parts[self._name]
        return part

    def _made(self, problem: "Problem") -> Any:
        if problem.compiled.origin is None:
            with np.errstate(all="ignore"):  # bad numbers are reported when a walker meets them
                return self._build(problem)
        part = getattr(problem.compiled.origin, self._name)
        return part.for_model(problem.model) if isinstance(part, KERNELS) else part


@dataclass(frozen=True, eq=False, kw_only=True)
class Problem:
    """A job subclasses this. It adds what the user said as dataclass fields, and says:

    `own_fields`: what a walker carries, besides `fields.COMMON`.
    `record_start`: the kernel that places a new walker.
    `kernels`: all that a run will call, each a `compiled_part`.

    `dataclasses.replace` gives another problem, which compiles kernels of its own.
    """

    model: Model
    compiled: Compiled = field(default_factory=Compiled, init=False, repr=False)

    def own_fields(self) -> dict[str, Shape]:
        return {"x": self.model.shape}

    def record_start(self) -> CheckedKernel:
        raise NotImplementedError

    def kernels(self) -> Sequence[CheckedKernel | Readout]:
        return [self.start_kernel]

    def settings(self) -> dict[str, Any]:
        """What a checkpoint must agree in, besides the start, the params and the functions."""
        return {}

    def runaway_advice(self) -> tuple[str, str]:
        """What makes the walkers multiply, and what to do if they do so without bound."""
        return "its weights", "Use gentler weights"

    @compiled_part
    def fields(self) -> Fields:
        return COMMON.plus(self.own_fields())

    @compiled_part
    def start_kernel(self) -> CheckedKernel:
        return self.record_start()

    @compiled_part
    def native(self) -> bool:
        """Whether no kernel has to call Python."""
        return all([kernel.native for kernel in self.kernels()])  # noqa: C419  (builds them all)

    def compile(self) -> Self:
        """Read the model and build every kernel now, on this thread."""
        _ = self.native
        return self

    def with_parameters(self, parameters: Parameters) -> Self:
        """The same problem and machine code, for other values of `params` of the same form."""
        twin = object.__new__(type(self))  # `replace` is slow beside a short run of a filter
        vars(twin).update(vars(self), model=self.model.with_parameters(parameters))
        vars(twin).update(compiled=Compiled(origin=self.compiled.origin or self))
        return twin

    def walker(self) -> Walker:
        return Walker(self.model, self.fields)

    def starting_position(self, walker: Walker, t: Any) -> Any:
        """Where a new walker is: at the start that it was given, or at one that it draws."""
        start, recording, nowhere = self.model.start, walker.recording, State(t, None)
        if start is None:
            return walker["x"]
        x = recording.call(start, nowhere, self.model.shape)
        recording.require_finite(x, start, nowhere, "Check its arithmetic")
        return x

    def new_walkers(
        self, count: int, key: Array, first: int = 0, room: int = 0, shared: Array = NOTHING_SHARED
    ) -> Walkers:
        """Starting walkers, whose numbers count from `first`. Some may be due to end at once."""
        walkers = Walkers.blank(self.fields, count, room)
        walkers["x"] = self.model.example
        walkers.seed(key, first)
        self.start_kernel.run(walkers.block, count, shared)
        return walkers

    def times(self, walkers: Walkers) -> Array:
        return walkers["step"]

    def runaway(self, walkers: Walkers, culprit: int, limit: int) -> PopulationError:
        cause, remedy = self.runaway_advice()
        where = place(self.times(walkers)[culprit], walkers["x"][culprit])
        return PopulationError(
            f"The population ran away under {cause} {where}, and passed max_population={limit:,}. "
            f"{remedy}. If so many walkers are really needed, raise max_population."
        )
