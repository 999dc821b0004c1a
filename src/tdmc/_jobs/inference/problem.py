"""A filter with its data, which gives the likelihood of any values of the parameters."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from tdmc._dynamics.base import Process
from tdmc._engine.pace import Control
from tdmc._engine.problem import compiled_part
from tdmc._errors import PopulationError
from tdmc._jobs.filtering.kernels import Filtering
from tdmc._jobs.filtering.particles import Particles
from tdmc._jobs.filtering.rows import Rows
from tdmc._jobs.filtering.shared import LAST_STEP
from tdmc._model import CheckedKernel, Parameters
from tdmc._types import Array

MOST_FORMS = 8  # that are kept compiled. A parameter that sets a shape may take any number


class Evaluation(NamedTuple):
    log_likelihood: float
    rows: int  # of the data, that could be explained


@dataclass(frozen=True, eq=False, kw_only=True)
class LikelihoodProblem(Filtering):
    """`merely_whole` names the parameters that were given as integers, but may be floats."""

    data: Rows
    limit: int
    merely_whole: set[str] = field(default_factory=set)

    @classmethod
    def sealed(cls, model: Process, request: Any, data: Rows, limit: int) -> "LikelihoodProblem":
        """It reads all of the model now, and answers for that from now on."""
        problem: LikelihoodProblem = cls.of(model, request, data, data=data, limit=limit).compile()
        if model.parameters is not None:
            problem.merely_whole.update(model.readings.merely_whole(model.parameters))
        model.seal("Likelihood")
        return problem

    def kernels(self) -> list[CheckedKernel]:
        found = list(super().kernels())
        if self.stepping.in_step and self._shared[:, LAST_STEP].any():
            found.append(self.last_step_kernel)
        if self.request.guided:
            found += [self.mean_step_kernel, self.sensor_kernel]
        return found

    @compiled_part
    def _shared(self) -> Array:
        return self.shared(self.data, self.request.clock.start, slice(None))

    @compiled_part
    def _forms(self) -> dict[str, "LikelihoodProblem"]:
        """The same problem for other kinds of number, or for values that set other shapes."""
        return {}

    def _form(self, parameters: Parameters) -> list[Any]:
        """All that the kernels depend on."""
        form = [
            (name, shape, "f" if name in self.merely_whole and kind == "i" else kind)
            for name, shape, kind in parameters.form
        ]
        if self.model.readings.hold_params:  # their values are then built into the kernels
            return [*form, *parameters.line.tolist()]
        return form

    def traced_for(self, parameters: Parameters) -> "LikelihoodProblem":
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

    def _read_again(self, parameters: Parameters) -> "LikelihoodProblem":
        known = self.model
        known.readings.require_unchanged(*(reading.function.name for reading in known.readings))
        start = known.given_start if known.start is None else known.start.function
        model = Process(known.dynamics, start, parameters.values)
        model.walkers = known.walkers
        return self.sealed(model, self.request, self.data, self.limit)

    def at(self, parameters: Parameters | None) -> "LikelihoodProblem":
        """For these values, or else for its own."""
        if parameters is None:
            return self.compile()
        return self.traced_for(parameters).with_parameters(parameters)

    def evaluate(
        self, parameters: Parameters | None, key: Array, walkers: int, control: Control
    ) -> Evaluation:
        problem = self.at(parameters)
        shared = problem._shared.copy()
        with problem.model.in_use():
            particles = Particles.begin(problem, key, walkers, self.limit, shared[0])
            try:
                records = particles.go_through(self.data, 0, shared, [], control)
            except PopulationError:
                if particles.population.count:
                    raise
                return Evaluation(-math.inf, particles.rows)
        return Evaluation(float(records["log_growth"].sum()), particles.rows)
