"""Maximum likelihood."""

import math
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from tdmc._compiler import Array
from tdmc._errors import InputError, whole
from tdmc._jobs.inference.climbing import Summit, climb
from tdmc._jobs.inference.likelihood import Likelihood, as_likelihood
from tdmc._jobs.inference.profiles import HIGHEST_LEVEL, Maximum, Profile, find_profiles
from tdmc._jobs.inference.scoreboard import Scoreboard, log_mean, noise_of, open_board
from tdmc._jobs.inference.space import Space
from tdmc._jobs.inference.surface import Peak, refine
from tdmc._model import plain
from tdmc._run import Options, Purpose, Seed
from tdmc._statistics import Estimate
from tdmc._storage import FilePath, Result

FEW_PARAMETERS = 4  # up to so many, the profiles are found at once
REPEATS = 24  # to measure the noise
MOST_WALKERS = 16  # times the Likelihood's, to bring that down
TETHER = 3.0  # a climb is drawn this loosely to its start, or it would stray where a bound is flat


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Fitted(Result):
    """The parameters of the highest likelihood.

    params: all of them, fitted or not. free: the label of each fitted number, such as "rates[0]".
    log_likelihood: an `Estimate` at `params`, from fresh runs.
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
    _maximum: Maximum

    def interval(self, name: str, level: float = 0.95) -> tuple[Any, Any]:
        """A confidence interval from the profile likelihood, which is found now if need be."""
        if not 0 < level <= HIGHEST_LEVEL:
            raise InputError(f"level must lie between 0 and {HIGHEST_LEVEL}, not {level!r}.")
        labels = [label for label in self.free if name in (label, label.partition("[")[0])]
        if not labels:
            raise InputError(f"{name!r} was not fitted. The free parameters are {list(self.free)}.")
        if missing := [self.free.index(label) for label in labels if label not in self.profiles]:
            if self.likelihood is None:
                raise InputError(
                    f"The file has no profile of {name}. Ask for its interval before saving."
                )
            space = Space(self.likelihood._problem.model.parameters, self._bounds, "bounds")
            options = Options(rng=np.random.SeedSequence(self.settings["rng"]["entropy"]))
            with open_board("fit", self.likelihood._problem, space, options, {}) as board:
                self.profiles.update(find_profiles(board, self._maximum, missing))
        ends = np.array([self.profiles[label].interval(level) for label in labels]).T
        low, high = (plain(end.reshape(np.shape(self.params.get(name, 0)))) for end in ends)
        return low, high

    def plot(self) -> Any:
        """A Matplotlib figure: the climbs, the profiles, and the data among simulations."""
        from tdmc._plots.inference import fit_figure

        drawn = self.likelihood and [self.likelihood.simulate(self.params, paths=20, rng=0)]
        return fit_figure(self, drawn, self.likelihood and self.likelihood._data)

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
        lines += [f"{self.failures} runs failed, and were taken as impossible"] * bool(
            self.failures
        )
        return "\n".join(lines + [f"Warning: {warning}" for warning in self.warnings])


def fit(
    likelihood: Likelihood,
    bounds: Mapping[str, Any],
    *,
    starts: int | Sequence[Mapping[str, Any]] = 4,
    profiles: bool | None = None,
    rng: Seed = None,
    workers: int | None = None,
    executor: Executor | None = None,
    checkpoint: FilePath | None = None,
    progress: bool | None = None,
) -> Fitted:
    """Maximise the likelihood over the parameters named in `bounds`, each a pair (low, high).

    `starts` is a list of starting values, or their number. The first is then the likelihood's own
    `params`, and the others are scattered about it. With `profiles`, every parameter's interval is
    found at once; by default that is done if there are at most four.
    """
    problem = as_likelihood(likelihood)._problem
    space = Space(problem.model.parameters, bounds, "bounds")
    given = [space.point(start) for start in starts] if isinstance(starts, Sequence) else []
    count = whole("starts", len(given) if isinstance(starts, Sequence) else starts)
    fixed = {"free": space.labels, "bounds": repr([space.low.tolist(), space.high.tolist()])}
    fixed |= {"starts": np.array(given).tolist() or count}  # type: ignore[dict-item]
    options = Options(
        rng=rng,
        max_population=problem.limit,
        workers=workers,
        executor=executor,
        checkpoint=checkpoint,
        progress=progress,
    )
    with open_board("fit", problem, space, options, fixed) as board:
        run, size = board.run, len(space.labels)
        scatter = np.random.default_rng(run.key(Purpose.STARTS)).standard_normal((count, size))
        points = given or space.start + space.scales * scatter * (np.arange(count) > 0)[:, None]
        climbs = [
            climb(
                point,
                space.scales,
                partial(_tether, space, point),
                likelihood.walkers,
                run.key(Purpose.CLIMBS, k),
            )
            for k, point in enumerate(points)
        ]
        summits = board.together("Climbing", climbs)
        top = _maximum(board, summits, likelihood.walkers)
        wanted = size <= FEW_PARAMETERS if profiles is None else profiles
        found = find_profiles(board, top, list(range(size))) if wanted else {}
        height, error = log_mean(board.repeated([top.point], 2 * REPEATS, top.walkers)[0])
        _doubt_if_at_a_bound(board, top)
        for label, profile in found.items():
            if (excess := profile.log_likelihoods.max() - height) > 1 + 3 * error:
                run.doubt(
                    f"The profile of {label} rises {excess:.1f} above the fit. Start from there."
                )
        cost: dict[str, Any] = {"walker_steps": run.walker_steps, "warnings": run.warnings}
        result = Fitted(
            params={name: plain(v) for name, v in space.parameters(top.point).values.items()},
            free=tuple(space.labels),
            log_likelihood=Estimate(value=height, stderr=error, **cost),
            traces=tuple(np.c_[s.trace[:, 0], space.values(s.trace[:, 1:])] for s in summits),
            profiles=found,
            failures=len(board.failures),
            likelihood=likelihood,
            _bounds={n: (space.named(space.low)[n], space.named(space.high)[n]) for n in bounds},
            _maximum=top,
            **cost,
        )
        return run.finish(result)


def _tether(space: Space, start: Array, points: Array) -> Array:
    return np.asarray(-np.sum(space.bounded * ((points - start) / TETHER) ** 2, axis=-1) / 2)


def _maximum(board: Scoreboard, summits: list[Summit], walkers: int) -> Maximum:
    """Refine the best summit, with enough walkers, and compare the others with it."""
    run, space, most = board.run, board.space, MOST_WALKERS * walkers
    repeats = board.repeated([summit.point for summit in summits], REPEATS, walkers)
    heights, errors = np.transpose([log_mean(values) for values in repeats])
    if heights.max() == -math.inf:
        raise board.nothing_possible()
    best = summits[int(np.argmax(heights))]
    noise = noise_of(repeats[int(np.argmax(heights))])
    # Noise lowers a log-likelihood by half its variance, which pulls towards where there is less.
    if noise > 0.6:
        walkers = int(min(walkers * (noise / 0.5) ** 2, most))
        noise = noise_of(board.repeated([best.point], REPEATS, walkers)[0])
    size, failures = len(best.point), len(board.failures)
    widest = np.where(space.bounded, 2.0, 100 * np.maximum(space.scales, np.abs(best.point)))
    root = np.linalg.cholesky(best.covariance + 1e-9 * np.diag(np.diag(best.covariance)))
    search = refine(
        Peak(best.point, root),
        widest,
        noise,
        walkers,
        0.02 * math.sqrt(size),
        30,
        run.key(Purpose.SURFACE),
    )
    (peak,) = board.together("Refining", [search])
    height = log_mean(board.repeated([peak.point], REPEATS, walkers)[0])[0]
    if height < heights.max() - 1 - 3 * errors[np.argmax(heights)]:
        peak, height = Peak(best.point, root, settled=False), heights.max()
    if noise > 2:
        run.doubt(
            f"The log-likelihood scatters by {noise:.1f} even with {walkers:,} walkers, so the "
            "maximum is rough. Look for an outlier in likelihood.filter(params), or use more "
            "walkers, or guided=True."
        )
    elif not peak.settled:
        run.doubt(
            "The last search did not settle, so the maximum is rough. Fix a parameter that the "
            "data say little about, or use more walkers."
        )
    if len(board.failures) > failures:
        run.doubt(
            f"The model fails close to the maximum, at {board.why_it_failed(board.failures[-1])} "
            "Narrow the bounds."
        )
    _doubt_if_starts_disagree(
        board, summits, heights.max() - heights - 3 * np.nan_to_num(errors, posinf=0), best, peak
    )
    return Maximum(peak.point, peak.root, widest, height, noise, walkers)


def _doubt_if_starts_disagree(
    board: Scoreboard, summits: list[Summit], shortfalls: Array, best: Summit, peak: Peak
) -> None:
    """They do if one ended lower, or as high but with a valley in between."""
    space, size, walkers = board.space, len(peak.point), board.problem.request.walkers
    lower = shortfalls > 2 + size / 4
    offsets = np.linalg.solve(peak.root, np.transpose([s.point - best.point for s in summits]))
    far = np.flatnonzero(~lower & (np.sum(offsets**2, axis=0) > 25 + 4 * size))
    between = [best.point, *((summits[k].point + best.point) / 2 for k in far)]
    top, *middles = (log_mean(v)[0] for v in board.repeated(between, REPEATS, walkers))
    apart = [k for k, middle in zip(far, middles, strict=True) if middle < top - 10]
    if others := [*np.flatnonzero(lower), *apart]:
        how = f"{shortfalls[others[0]]:.3g} lower" if lower.any() else "as high"
        board.run.doubt(
            f"The starts disagree: {len(others)} of {len(summits)} ended elsewhere, one of them "
            f"{how}, at {space.describe(summits[others[0]].point)}. There may be several maxima, "
            "and a higher one than this. Use more starts, or narrower bounds."
        )


def _doubt_if_at_a_bound(board: Scoreboard, top: Maximum) -> None:
    """It is if going most of the way to one costs nothing."""
    space, spreads = board.space, np.sqrt(np.sum(top.root**2, axis=1))
    tries = [(k, sign) for k in np.flatnonzero(space.bounded & (spreads > 0.3)) for sign in (-1, 1)]
    points = [top.point + 5 * sign * np.eye(len(spreads))[k] for k, sign in tries]
    for (k, sign), values in zip(tries, board.repeated(points, REPEATS, top.walkers), strict=True):
        far = space.values(top.point + 1e3 * sign)[k]
        bound = space.low[k] if far < space.values(top.point)[k] else space.high[k]
        if log_mean(values)[0] > top.height - 0.2 - top.noise / 2:
            board.run.doubt(
                f"{space.labels[k]} has reached its bound {bound:g}, or the data cannot tell it "
                "from that. Widen the bound if it is not a natural one, or fix the parameter."
            )
