"""Maximum likelihood."""

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tdmc._errors import InputError, whole
from tdmc._jobs.inference.climbing import scattered
from tdmc._jobs.inference.evaluations import Evaluator, closing_lines, evaluating
from tdmc._jobs.inference.likelihood import Likelihood, as_likelihood
from tdmc._jobs.inference.maximisation import Maximisation
from tdmc._jobs.inference.profiles import HIGHEST_LEVEL, Maximum, Profile, find_profiles
from tdmc._jobs.inference.space import Space
from tdmc._model import plain
from tdmc._run import Options, Purpose, Seed
from tdmc._statistics import Estimate
from tdmc._storage import FilePath, Result
from tdmc._types import Array

FEW_PARAMETERS = 4  # up to so many, the profiles are found at once. With more they cost the most


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Fitted(Result):
    """The parameters of the highest likelihood.

    params: all of them, fitted or not. free: the label of each fitted number, such as "rates[0]".
    log_likelihood: an `Estimate` at `params`, from fresh runs. It is nan if `max_seconds` ended the
        fit before any were made.
    traces: for each start, a line for each round: the log-likelihood, and then the free numbers.
    profiles: by label, those found so far.
    failures: how many runs raised an error, at values that the search then took as impossible.
    likelihood: the one that was fitted. A loaded result has none.
    """

    params: Mapping[str, Any]
    free: tuple[str, ...]
    log_likelihood: Estimate
    traces: tuple[Array, ...]
    profiles: dict[str, Profile]
    failures: int
    walker_steps: int
    warnings: tuple[str, ...]
    likelihood: Any = None
    _bounds: Mapping[str, Any] = field(default_factory=dict)
    _maximum: Maximum | None  # None if time ran out before it was found

    def interval(self, name: str, level: float = 0.95) -> tuple[Any, Any]:
        """A confidence interval from the profile likelihood, which is found now if need be."""
        if not 0 < level <= HIGHEST_LEVEL:
            raise InputError(f"level must lie between 0 and {HIGHEST_LEVEL}, not {level!r}.")
        labels = [label for label in self.free if name in (label, label.partition("[")[0])]
        if not labels:
            raise InputError(f"{name!r} was not fitted. The free parameters are {list(self.free)}.")
        missing = [self.free.index(label) for label in labels if label not in self.profiles]
        if missing:
            self._add_profiles(name, missing)
        lows, highs = np.transpose([self.profiles[label].interval(level) for label in labels])
        shape = np.shape(self.params.get(name, 0))  # one entry of an array is a number
        return plain(lows.reshape(shape)), plain(highs.reshape(shape))

    def _add_profiles(self, name: str, places: list[int]) -> None:
        if self._maximum is None:
            raise InputError(
                f"{name} has no interval, since max_seconds ended the fit before it had found the "
                "maximum. Give it more time."
            )
        if self.likelihood is None:
            raise InputError(
                f"The file has no profile of {name}. Ask for its interval before saving."
            )
        problem = self.likelihood._problem
        space = Space(problem.model.parameters, self._bounds, "bounds")
        options = Options(rng=np.random.SeedSequence(self.settings["rng"]["entropy"]))
        with evaluating("fit", problem, space, options, {}) as evaluator:
            evaluator.check_the_start()
            self.profiles.update(find_profiles(evaluator, self._maximum, places))

    def plot(self) -> Any:
        """A Matplotlib figure: the climbs, the profiles, and the data among simulations."""
        from tdmc._plots.inference import fit_figure

        if self.likelihood is None:
            return fit_figure(self, None, None)
        drawn = self.likelihood.simulate(self.params, paths=20, rng=0)
        return fit_figure(self, [drawn], self.likelihood._data)

    def _by_label(self) -> dict[str, float]:
        values = np.concatenate([np.ravel(self.params[name]) for name in self._bounds])
        return dict(zip(self.free, values.tolist(), strict=True))

    def __repr__(self) -> str:
        lines = [
            f"Log-likelihood {self.log_likelihood:.2f}  ({self.walker_steps:.3g} walker-steps)"
        ]
        for label, value in self._by_label().items():
            lines.append(f"  {label} = {value:.5g}")
            if label in self.profiles:
                lines[-1] += "  (95 %: {:.4g} to {:.4g})".format(*self.interval(label))
        return "\n".join(lines + closing_lines(self.failures, self.warnings))


def fit(
    likelihood: Likelihood,
    bounds: Mapping[str, Any],
    *,
    starts: int | Sequence[Mapping[str, Any]] = 4,
    profiles: bool | None = None,
    max_seconds: float | None = None,
    rng: Seed = None,
    workers: int | None = None,
    executor: Executor | None = None,
    checkpoint: FilePath | None = None,
    progress: bool | None = None,
) -> Fitted:
    """Maximise the likelihood over the parameters named in `bounds`, each a pair (low, high).

    `starts` is a list of starting values, or their number. The first is then the likelihood's own
    `params`, and the others are scattered about it. With `profiles`, every parameter's interval is
    found at once; by default that is done if there are at most four. After `max_seconds` it returns
    the best point so far.
    """
    problem = as_likelihood(likelihood)._problem
    space = Space(problem.model.parameters, bounds, "bounds")
    if isinstance(starts, Sequence):
        given = [space.point(start) for start in starts]
        count = whole("starts", len(given))
    else:
        given = []
        count = whole("starts", starts)
    if profiles is None:
        profiles = len(space.labels) <= FEW_PARAMETERS
    fixed = {
        "free": space.labels,
        "bounds": repr([space.low.tolist(), space.high.tolist()]),
        "starts": np.array(given).tolist() or count,
    }
    options = Options(
        rng=rng,
        max_population=problem.limit,
        workers=workers,
        executor=executor,
        checkpoint=checkpoint,
        progress=progress,
        max_seconds=max_seconds,
    )
    with evaluating("fit", problem, space, options, fixed) as evaluator:
        run = evaluator.run
        points = given or scattered(space.start, space.scales, count, run.key(Purpose.STARTS))
        search = Maximisation(evaluator, points)
        search.carry_out(with_profiles=profiles)
        return run.finish(_fitted(evaluator, search, likelihood))


def _fitted(evaluator: Evaluator, search: Maximisation, likelihood: Likelihood) -> Fitted:
    run = evaluator.run
    space = evaluator.space
    cost: dict[str, Any] = {"walker_steps": run.walker_steps, "warnings": run.warnings}
    value, stderr = search.log_likelihood
    params = space.parameters(search.point).values
    traces = [
        np.column_stack([climb.log_likelihoods, space.values(climb.centres)])
        for climb in search.climbs
    ]
    lows = space.named(space.low)
    highs = space.named(space.high)
    return Fitted(
        params={name: plain(values) for name, values in params.items()},
        free=tuple(space.labels),
        log_likelihood=Estimate(value=value, stderr=stderr, converged=search.has_ended, **cost),
        traces=tuple(traces),
        profiles=search.profiles,
        failures=len(evaluator.failures),
        likelihood=likelihood,
        _bounds={name: (lows[name], highs[name]) for name in space.shapes},
        _maximum=search.maximum,
        **cost,
    )
