"""The posterior of a model's parameters, by particle MCMC."""

import math
from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np

from tdmc._advice import about
from tdmc._errors import (
    BiasWarning,
    ConvergenceWarning,
    DegeneracyWarning,
    Error,
    InputError,
    ModelWarning,
    SampleSizeWarning,
    whole,
)
from tdmc._jobs.inference.chains import ACCEPTED, FAILS, LOG_LIKELIHOOD, POINT, Chain
from tdmc._jobs.inference.climbing import Climb, scattered
from tdmc._jobs.inference.evaluations import Evaluator, closing_lines, evaluating, noise_of
from tdmc._jobs.inference.likelihood import Likelihood, as_likelihood
from tdmc._jobs.inference.priors import Priors
from tdmc._jobs.inference.space import label
from tdmc._model import plain
from tdmc._run import Options, OutOfBudgetError, Purpose, Seed
from tdmc._run.task import joined_logs
from tdmc._statistics import mixing
from tdmc._storage import Contents, FilePath, Result, Variable
from tdmc._types import Array

# Standard deviations of the log-likelihood, after Doucet, Pitt, Deligiannidis and Kohn (2015).
BEST_NOISE = 1.2
STICKY_NOISE = 2.0
REPEATS = 30  # of the filter at a mode. They give its noise to about 13 %
LONG_STAY = 100  # draws at one point, if that is also a tenth of the chain
HIGHEST_R_HAT = 1.05  # the chains then differ by a third of the posterior's standard deviation
FEWEST_EFFECTIVE = 100  # draws. The mean is then known to a tenth of it
FEWEST_DRAWS = 4  # R-hat needs a variance in each half of a chain
MOST_FAILURES = 0.01  # of the proposals. A few, far out in a tail, do no harm
SIMULATIONS = 20  # in a plot


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Posterior(Result):
    """Draws from the posterior, after the warm-up.

    samples: by name, with an axis for the chains and then one for the draws. There are fewer
        draws, or none, if `max_seconds` ended the run.
    r_hat, effective_size: by name. They are those of Vehtari and others (2021), as in ArviZ.
    log_likelihoods: the estimate that went with each draw. acceptance: of each chain.
    noise: the spread of the log-likelihood at one point. About 1 is best.
    failures: how many runs raised an error, at values that were then taken as impossible.
    likelihood: the one that was sampled. A loaded result has none.
    """

    samples: Mapping[str, Array]
    r_hat: Mapping[str, Any]
    effective_size: Mapping[str, Any]
    log_likelihoods: Array
    acceptance: Array
    noise: float
    failures: int
    walker_steps: int
    warnings: tuple[str, ...]
    likelihood: Any = None

    def interval(self, name: str, level: float = 0.95) -> tuple[Any, Any]:
        """The central credible interval."""
        if name not in self.samples or not 0 < level < 1:
            raise InputError(f"Name one of {list(self.samples)}, and a level between 0 and 1.")
        if not self.log_likelihoods.size:
            raise InputError("There are no draws, since max_seconds ended the run. Give it more.")
        low, high = np.quantile(self.samples[name], [(1 - level) / 2, (1 + level) / 2], (0, 1))
        return plain(low), plain(high)

    def to_arviz(self) -> Any:
        """For ArviZ's plots and summaries. `arviz.from_netcdf` opens the saved file too."""
        try:
            import arviz
            import xarray
        except ImportError as error:
            raise Error("This needs ArviZ. Install it with: pip install arviz") from error
        groups = {
            name: xarray.Dataset({key: tuple(variable) for key, variable in group.items()})
            for name, group in self._groups().items()
        }
        if arviz.__version__.startswith("0."):
            return arviz.InferenceData(**groups)
        return xarray.DataTree.from_dict(groups)

    def _groups(self) -> dict[str, dict[str, Variable]]:
        """As ArviZ lays them out."""
        samples = {_variable_name(name): values for name, values in self.samples.items()}
        return {
            "posterior": _group(samples),
            "sample_stats": _group({"log_likelihood_estimate": self.log_likelihoods}),
        }

    def _contents(self) -> Contents:
        contents = super()._contents()
        contents.for_others = self._groups()
        return contents

    def _leading_dimensions(self, path: str) -> tuple[str, ...]:
        is_by_chain = path.startswith(("samples.", "log_likelihoods", "acceptance"))
        return ("chain", "draw") if is_by_chain else ()

    def _by_label(self) -> dict[str, tuple[Array, float, float]]:
        """Each number's draws, R-hat and effective size."""
        return {
            label(name, at): (
                draws[:, :, *at],
                float(np.asarray(self.r_hat[name])[at]),
                float(np.asarray(self.effective_size[name])[at]),
            )
            for name, draws in self.samples.items()
            for at in np.ndindex(draws.shape[2:])
        }

    def plot(self) -> Any:
        """A Matplotlib figure: each parameter's chains and law, and the data among simulations."""
        from tdmc._plots.inference import posterior_figure

        chains, draws = self.log_likelihoods.shape
        if self.likelihood is None or not draws:
            return posterior_figure(self._by_label(), [], None)
        drawn = []
        for k in range(SIMULATIONS):
            place = k % chains, k * draws // SIMULATIONS
            params = {name: values[place] for name, values in self.samples.items()}
            drawn.append(self.likelihood.simulate(params, rng=k))
        return posterior_figure(self._by_label(), drawn, self.likelihood._data)

    def __repr__(self) -> str:
        chains, draws = self.log_likelihoods.shape
        cost = f"({self.walker_steps:.3g} walker-steps)"
        ending = closing_lines(self.failures, self.warnings)
        if not draws:
            return "\n".join([f"{chains} chains with no draws yet  {cost}", *ending])
        accepted = self.acceptance.mean()
        lines = [f"{chains} chains of {draws:,} draws, {accepted:.0%} accepted  {cost}"]
        for name, (values, r_hat, size) in self._by_label().items():
            low, high = np.quantile(values, [0.025, 0.975])
            lines.append(
                f"  {name}: mean {values.mean():.4g}, std {values.std():.2g}, 95 % within "
                f"{low:.4g} to {high:.4g}; R-hat {r_hat:.3f}, effective size {size:.0f}"
            )
        return "\n".join(lines + ending)


def _variable_name(name: str) -> str:
    """One that netCDF allows, and that is not a dimension's."""
    return f"{name}_" if name in ("chain", "draw") else name.replace("/", "_")


def _group(arrays: Mapping[str, Array]) -> dict[str, Variable]:
    found = {}
    for name, values in arrays.items():
        own = [f"{name}_dim_{k}" for k in range(values.ndim - 2)]
        dimensions = "chain", "draw", *own
        for dimension, length in zip(dimensions, values.shape, strict=True):
            found[dimension] = Variable((dimension,), np.arange(length))
        found[name] = Variable(dimensions, values)
    return found


def posterior(
    likelihood: Likelihood,
    priors: Mapping[str, Any],
    *,
    draws: int = 2000,
    chains: int = 4,
    warmup: int | None = None,
    max_seconds: float | None = None,
    rng: Seed = None,
    workers: int | None = None,
    executor: Executor | None = None,
    checkpoint: FilePath | None = None,
    progress: bool | None = None,
) -> Posterior:
    """Sample the parameters named in `priors`, each a distribution of `scipy.stats`.

    Each chain first climbs from near the likelihood's own `params`. It then tunes its proposal for
    `warmup` iterations (by default 400, and 200 more for each number), and keeps the next `draws`.
    After `max_seconds` it returns the draws so far.
    """
    problem = as_likelihood(likelihood)._problem
    prior = Priors(problem.model.parameters, priors)
    draws = whole("draws", draws, least=FEWEST_DRAWS)
    chains = whole("chains", chains)
    labels = prior.space.labels
    warmup = 400 + 200 * len(labels) if warmup is None else whole("warmup", warmup, least=0)
    fixed = {"free": labels, "priors": prior.identity(), "chains": chains, "warmup": warmup}
    options = Options(
        rng=rng,
        max_population=problem.limit,
        workers=workers,
        executor=executor,
        checkpoint=checkpoint,
        progress=progress,
        max_seconds=max_seconds,
    )
    with evaluating("posterior", problem, prior.space, options, fixed, draws=draws) as evaluator:
        run = evaluator.run
        try:
            modes, noise = _find_modes(evaluator, prior, chains)
        except OutOfBudgetError:
            run.doubt_the_budget("while the chains climbed to a mode, so there are no draws")
            log = np.empty((chains, 0, POINT + len(labels)))
            noise = math.nan
        else:
            log = _run_chains(evaluator, prior, modes, warmup, draws)
        return run.finish(_summarised(evaluator, likelihood, log, warmup, noise))


def _find_modes(evaluator: Evaluator, prior: Priors, chains: int) -> tuple[list[Climb], float]:
    """A finished climb for each chain, and the log-likelihood's noise at the end of the best."""
    run = evaluator.run
    evaluator.check_the_start()
    scales = prior.scales()
    starts = scattered(prior.space.start, scales, chains, run.key(Purpose.STARTS))
    climbs = [
        Climb(start, scales, prior, evaluator.walkers, run.key(Purpose.CLIMBS, k))
        for k, start in enumerate(starts)
    ]
    evaluator.together("Climbing", [climb.search() for climb in climbs])
    usable = [climb for climb in climbs if climb.found_possible_values]
    if not usable:
        raise evaluator.nothing_possible()
    repeats = evaluator.repeated([climb.point for climb in usable], REPEATS, evaluator.walkers)
    noise = noise_of(max(repeats, key=np.median))
    return [usable[k % len(usable)] for k in range(chains)], noise


def _run_chains(
    evaluator: Evaluator, prior: Priors, modes: list[Climb], warmup: int, draws: int
) -> Array:
    """Their logs, by chain and then by iteration, as far as all of them have got."""
    run = evaluator.run
    iterations = warmup + draws
    tasks = {
        f"chain_{k}": Chain(
            priors=prior,
            warmup=warmup,
            key=run.key(Purpose.CHAINS, k),
            start=mode.point,
            covariance=mode.covariance,
            units=range(iterations),
        )
        for k, mode in enumerate(modes)
    }
    run.bar.restart("Steps", len(tasks) * iterations)
    works = run.complete(evaluator.problem, tasks, abreast=True)
    nothing = np.empty((0, POINT + len(prior.space.labels)))
    logs = []
    for name, work in zip(tasks, works, strict=True):
        # A checkpoint has more, if this call was too short to bring its chains level.
        pieces = run.checkpoint.ledger(name).pieces() or work.pieces
        logs.append(joined_logs(pieces).get("log", nothing))
    done = min(map(len, logs))
    if done < iterations:
        if done > warmup:
            reached = f"after {done - warmup:,} of {draws:,} draws"
        else:
            reached = f"after {done:,} of {warmup:,} steps of the warm-up, so there are no draws"
        runs_needed = evaluator.count + len(tasks) * iterations
        runs_done = evaluator.count + len(tasks) * done
        run.doubt_the_budget(reached, runs_needed / runs_done)
    return np.array([log[:done] for log in logs])


def _summarised(
    evaluator: Evaluator, likelihood: Likelihood, log: Array, warmup: int, noise: float
) -> Posterior:
    run = evaluator.run
    space = evaluator.space
    kept = log[:, warmup:]
    chains, draws, _ = kept.shape
    values = space.values(kept[..., POINT:])
    if draws < FEWEST_DRAWS:
        r_hats = sizes = np.full(len(space.labels), math.nan)
    else:
        r_hats, sizes = np.transpose([mixing(each) for each in np.moveaxis(values, 2, 0)])
        _doubt_if_sticky(evaluator, kept[..., ACCEPTED], noise)
        _doubt_the_mixing(evaluator, draws, r_hats, sizes)
        _doubt_the_model(evaluator, kept[..., FAILS].mean())
    return Posterior(
        samples=space.named(values),
        r_hat={name: plain(value) for name, value in space.named(r_hats).items()},
        effective_size={name: plain(value) for name, value in space.named(sizes).items()},
        log_likelihoods=kept[..., LOG_LIKELIHOOD],
        acceptance=kept[..., ACCEPTED].mean(axis=1) if draws else np.full(chains, math.nan),
        noise=noise,
        failures=len(evaluator.failures) + int(log[..., FAILS].sum()),
        walker_steps=run.walker_steps,
        warnings=run.warnings,
        likelihood=likelihood,
    )


def _doubt_if_sticky(evaluator: Evaluator, accepted: Array, noise: float) -> None:
    """A chain sticks where the filter has happened to give too high an estimate."""
    longest = max(np.diff(np.flatnonzero([1, *chain, 1])).max() for chain in accepted)
    has_stuck = longest > max(LONG_STAY, accepted.shape[1] / 10)
    if noise > STICKY_NOISE or (has_stuck and noise > BEST_NOISE):
        # The noise goes as one over the root of the walkers. It is infinite if all runs died out.
        excess = np.clip(noise / BEST_NOISE, 1.5, 1e3)
        enough = about(evaluator.walkers * excess**2)
        evaluator.run.doubt(
            f"The chains are sticky: one stayed put for {longest:,} draws, and the log-likelihood "
            f"scatters by {noise:.1f}. Use about walkers={enough} in the Likelihood.",
            DegeneracyWarning,
        )


def _doubt_the_mixing(evaluator: Evaluator, draws: int, r_hats: Array, sizes: Array) -> None:
    run = evaluator.run
    labels = evaluator.space.labels

    def more_draws(shortfall: float) -> str:
        """Twice what is lacking, since short chains overrate their own mixing."""
        needed = about(2 * shortfall * draws)
        if float(needed) <= run.settings["draws"]:
            return f"Let the run go on to {needed} draws or more"
        return f"Use about draws={needed}"

    if not r_hats.max() <= HIGHEST_R_HAT:
        worst = int(np.argmax(r_hats))
        # Within one mode, R-hat squared exceeds 1 by the inverse of the draws. Stuck, it is inf.
        shortfall = np.fmin((r_hats[worst] ** 2 - 1) / (HIGHEST_R_HAT**2 - 1), 10)
        run.doubt(
            f"The chains disagree: R-hat is {r_hats[worst]:.2f} for {labels[worst]}. "
            f"{more_draws(shortfall)}, with a longer warmup if they drift, and look at the plot "
            "for several modes.",
            ConvergenceWarning,
        )
    elif not sizes.min() >= FEWEST_EFFECTIVE:
        worst = int(np.argmin(sizes))
        shortfall = FEWEST_EFFECTIVE / np.fmax(sizes[worst], 1)
        run.doubt(
            f"The effective sample size is only {sizes[worst]:.0f} for {labels[worst]}. "
            f"{more_draws(shortfall)}.",
            SampleSizeWarning,
        )


def _doubt_the_model(evaluator: Evaluator, failed: float) -> None:
    """`failed` is the share of the proposals at which it raised an error."""
    if failed > MOST_FAILURES:
        evaluator.run.doubt(
            f"The model raised an error at {failed:.0%} of the proposals, which were taken as "
            "impossible. Keep the priors to where the model is defined.",
            ModelWarning,
        )
    request = evaluator.problem.request
    causes = ["jitter"] if request.jitter else []
    if request.branching.rule != "systematic":
        causes.append("branching")
    if causes:
        evaluator.run.doubt(
            f"This Likelihood is biased by its {' and its '.join(causes)}, and so is the "
            f"posterior. Make it without {' or '.join(f'{cause}=' for cause in causes)} for an "
            "exact one.",
            BiasWarning,
        )
