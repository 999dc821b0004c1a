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
    def __init__(self, request: Request, start: Any, data: Rows, limit: int) -> None:
        super().__init__(request, request.observation, data.shape, data.input_shape)
        self.request, self.start, self.data, self.limit = request, start, data, limit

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
        """The same problem for other kinds of number, as when a 2 becomes 1.8."""
        return {}

    def traced_for(self, parameters: Parameters) -> Self:
        """A problem whose kernels suit these values."""
        known, verdicts = self.model.parameters, self.model.verdicts
        if known is not None and parameters.form == known.form and not verdicts.hold_params:
            return self
        form = repr(parameters.form) + repr(parameters.line.tolist()) * verdicts.hold_params
        if (found := self._forms.get(form)) is None:
            request = copy.copy(self.request)
            request.model = Process(self.model.dynamics, self.start, parameters.values)
            request.model.walkers = request.walkers
            self.data.lend_examples(request.model)
            found = type(self)(request, self.start, self.data, self.limit)
            found.compile()
            if len(self._forms) >= MOST_FORMS:
                self._forms.clear()
            self._forms[form] = found
            return found
        return found if verdicts.hold_params else found.traced_for(parameters)

    def _with(self, parameters: Parameters | None) -> Self:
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
        problem = self._with(parameters)
        shared, records = problem._shared.copy(), np.zeros((len(self.data.times), MOMENTS))
        particles = Particles.begin(problem, key, (walkers, self.limit), shared[0])
        try:
            particles.go_through(self.data, 0, shared, records, report)
            total = float(records[:, LOG_LIKELIHOOD].sum())
        except PopulationError:
            if particles.population.count:
                raise
            total = -math.inf
        return total, particles.rows, particles.population.walker_steps
