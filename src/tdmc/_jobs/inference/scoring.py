"""A filter with its data, which scores any values of the parameters."""

import copy
import math
from functools import cached_property
from typing import Any, Self

import numpy as np

from tdmc._compiler import Array
from tdmc._dynamics.base import Process
from tdmc._engine.pace import Report
from tdmc._errors import PopulationError
from tdmc._jobs.filtering.kernels import Filtering
from tdmc._jobs.filtering.loop import LAST_STEP, LOG_LIKELIHOOD, MOMENTS
from tdmc._jobs.filtering.particles import Particles
from tdmc._jobs.filtering.request import Request
from tdmc._jobs.filtering.rows import Rows
from tdmc._model import Parameters

MOST_FORMS = 8


class Scoring(Filtering):
    def __init__(self, request: Request, data: Rows, limit: int) -> None:
        super().__init__(request, request.observation, data.shape, data.input_shape)
        self.request = request
        self.data = data
        self.limit = limit
        self.merely_whole: set[str] = set()

    def seal(self) -> None:
        """Read all of the model now, and answer for that from now on."""
        self.compile()
        if self.model.parameters is not None:
            self.merely_whole = self.model.readings.merely_whole(self.model.parameters)
        self.model.seal("Likelihood")

    def _form(self, parameters: Parameters) -> list[Any]:
        """All that the kernels depend on."""
        form = [
            (name, shape, "f" if name in self.merely_whole and kind == "i" else kind)
            for name, shape, kind in parameters.form
        ]
        return [*form, *parameters.line.tolist()] if self.model.readings.hold_params else form

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in super().__getstate__().items() if k not in ("_forms", "_shared")}

    def build(self) -> None:
        super().build()
        self.kernels(bool(self._shared[:, LAST_STEP].any()))
        if self.guided:
            _ = self.mean_step_kernel, self.sensor_kernel

    @cached_property
    def _shared(self) -> Array:
        return self.shared(self.data, self.request.clock.start, slice(None))

    @cached_property
    def _forms(self) -> dict[str, Self]:
        """The same problem for other kinds of number, or for values that set other shapes."""
        return {}

    def traced_for(self, parameters: Parameters) -> Self:
        """A problem whose kernels suit these values."""
        if self.model.parameters and self._form(parameters) == self._form(self.model.parameters):
            return self
        form = repr(self._form(parameters))
        if form in self._forms:
            return self._forms[form].traced_for(parameters)
        if len(self._forms) >= MOST_FORMS:
            self._forms.clear()
        found = self._forms[form] = self._read_again(parameters)
        return found

    def _read_again(self, parameters: Parameters) -> Self:
        readings = self.model.readings
        readings.require_unchanged(*(reading.function.name for reading in readings))
        request = copy.copy(self.request)
        start = self.model.given_start if self.model.start is None else self.model.start.function
        request.model = Process(self.model.dynamics, start, parameters.values)
        request.model.walkers = request.walkers
        self.data.lend_examples(request.model)
        found = type(self)(request, self.data, self.limit)
        found.seal()
        return found

    def at(self, parameters: Parameters | None) -> Self:
        """Compiled, for these values or else for its own."""
        self.compile()
        if parameters is None:
            return self
        source = self.traced_for(parameters)
        _ = source.layout  # so that each copy need not work it out
        return source.with_parameters(parameters)

    def run(
        self, parameters: Parameters | None, key: Array, walkers: int, report: Report
    ) -> tuple[float, int, int]:
        """The log-likelihood, the rows that could be explained, and the walker-steps."""
        problem = self.at(parameters)
        with problem.model.in_use():
            return problem._run(key, walkers, report)

    def _run(self, key: Array, walkers: int, report: Report) -> tuple[float, int, int]:
        shared = self._shared.copy()
        records = np.zeros((len(self.data.times), MOMENTS))
        particles = Particles.begin(self, key, (walkers, self.limit), shared[0])
        try:
            particles.go_through(self.data, 0, shared, records, report)
            total = float(records[:, LOG_LIKELIHOOD].sum())
        except PopulationError:
            if particles.population.count:
                raise
            total = -math.inf
        return total, particles.rows, particles.population.walker_steps
