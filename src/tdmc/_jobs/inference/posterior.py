"""The posterior of a model's parameters, by particle MCMC."""

from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np

from tdmc._compiler import Array
from tdmc._errors import Error, InputError, whole
from tdmc._jobs.inference.chains import ACCEPTED, FAILS, LOG_LIKELIHOOD, POINT, Chain
from tdmc._jobs.inference.climbing import climb
from tdmc._jobs.inference.likelihood import Likelihood, as_likelihood
from tdmc._jobs.inference.priors import Priors
from tdmc._jobs.inference.scoreboard import IMPOSSIBLE, Scoreboard, noise_of, open_board
from tdmc._model import plain
from tdmc._run import Options, Purpose, Seed
from tdmc._statistics import mixing
from tdmc._storage import Contents, FilePath, Result, Variable

BEST_NOISE, STICKY_NOISE = 1.2, 2.0  # in the log-likelihood; by Doucet and others (2015)
HIGHEST_R_HAT, FEWEST_EFFECTIVE = 1.05, 100


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Posterior(Result):
    """Draws from the posterior, after the warm-up.

    samples: by name, with an axis for the chains and then one for the draws.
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

        def group(arrays: Mapping[str, Array]) -> dict[str, Variable]:
            found: dict[str, Variable] = {}
            for name, values in arrays.items():
                dims = "chain", "draw", *(f"{name}_dim_{k}" for k in range(values.ndim - 2))
                found |= {
                    d: Variable((d,), np.arange(n)) for d, n in zip(dims, values.shape, strict=True)
                }
                found[name] = Variable(dims, values)
            return found

        names = {
            name.replace("/", "_") + "_" * (name in ("chain", "draw")): v
            for name, v in self.samples.items()
        }
        return {
            "posterior": group(names),
            "sample_stats": group({"log_likelihood_estimate": self.log_likelihoods}),
        }

    def _contents(self) -> Contents:
        contents = super()._contents()
        contents.for_others = self._groups()
        return contents

    def _leading_dimensions(self, path: str) -> tuple[str, ...]:
        return ("chain", "draw") * path.startswith(("samples.", "log_likelihoods", "acceptance"))

    def _by_label(self) -> dict[str, tuple[Array, float, float]]:
        """Each number's draws, R-hat and effective size."""
        return {
            name + f"[{', '.join(map(str, at))}]" * bool(at): (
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

        drawn, chains, draws = [], *self.log_likelihoods.shape
        for k in range(20 if self.likelihood else 0):
            params = {name: v[k % chains, k * draws // 20] for name, v in self.samples.items()}
            drawn.append(self.likelihood.simulate(params, rng=k))
        return posterior_figure(self._by_label(), drawn, self.likelihood and self.likelihood._data)

    def __repr__(self) -> str:
        lines = [
            "{} chains of {:,} draws, ".format(*self.log_likelihoods.shape)
            + f"{self.acceptance.mean():.0%} accepted  ({self.walker_steps:.3g} walker-steps)"
        ]
        for label, (draws, r_hat, size) in self._by_label().items():
            low, high = np.quantile(draws, [0.025, 0.975])
            lines.append(
                f"  {label}: mean {draws.mean():.4g}, std {draws.std():.2g}, 95 % within {low:.4g} "
                f"to {high:.4g}; R-hat {r_hat:.3f}, effective size {size:.0f}"
            )
        lines += [f"{self.failures} runs failed, and were taken as impossible"] * bool(
            self.failures
        )
        return "\n".join(lines + [f"Warning: {warning}" for warning in self.warnings])


def posterior(
    likelihood: Likelihood,
    priors: Mapping[str, Any],
    *,
    draws: int = 2000,
    chains: int = 4,
    warmup: int | None = None,
    rng: Seed = None,
    workers: int | None = None,
    executor: Executor | None = None,
    checkpoint: FilePath | None = None,
    progress: bool | None = None,
) -> Posterior:
    """Sample the parameters named in `priors`, each a distribution of `scipy.stats`.

    Each chain first climbs from near the likelihood's own `params`. It then tunes its proposal for
    `warmup` iterations (by default 400, and 200 more for each number), and keeps the next `draws`.
    """
    problem = as_likelihood(likelihood)._problem
    law = Priors(problem.model.parameters, priors)
    space, draws, chains = law.space, whole("draws", draws, least=4), whole("chains", chains)
    size, scales = len(space.labels), law.scales()
    warmup = 400 + 200 * size if warmup is None else whole("warmup", warmup, least=0)
    fixed = {"free": space.labels, "priors": law.identity(), "chains": chains, "warmup": warmup}
    options = Options(
        rng=rng,
        max_population=problem.limit,
        workers=workers,
        executor=executor,
        checkpoint=checkpoint,
        progress=progress,
    )
    with open_board("posterior", problem, space, options, fixed, draws=draws) as board:
        run = board.run
        scatter = np.random.default_rng(run.key(Purpose.STARTS)).standard_normal((chains, size))
        starts = space.start + scales * scatter * (np.arange(chains) > 0)[:, None]
        climbs = [
            climb(start, scales, law, likelihood.walkers, run.key(Purpose.CLIMBS, k))
            for k, start in enumerate(starts)
        ]
        summits = board.together("Climbing", climbs)
        possible = [summit for summit in summits if summit.trace[-5:, 0].max() > IMPOSSIBLE]
        if not possible:
            raise board.nothing_possible()
        repeats = board.repeated([summit.point for summit in possible], 30, likelihood.walkers)
        noise = noise_of(max(repeats, key=np.median))
        tasks = {
            f"chain_{k}": Chain(
                law,
                warmup,
                run.key(Purpose.CHAINS, k),
                s.point,
                s.covariance,
                range(warmup + draws),
            )
            for k, s in enumerate((possible * chains)[:chains])
        }
        run.bar.restart("Steps", chains * (warmup + draws))
        works = run.complete(board.problem, tasks, abreast=True)
        log = np.array([work.logs["log"] for work in works])
        return run.finish(_summarised(board, likelihood, log, warmup, noise))


def _summarised(
    board: Scoreboard, likelihood: Likelihood, log: Array, warmup: int, noise: float
) -> Posterior:
    run, space, kept = board.run, board.space, log[:, warmup:]
    values = space.values(kept[..., POINT:])
    r_hats, sizes = np.transpose([mixing(draws) for draws in np.moveaxis(values, 2, 0)])
    stays = max(np.diff(np.flatnonzero([1, *chain, 1])).max() for chain in kept[..., ACCEPTED])
    if noise > STICKY_NOISE or (stays > max(100, kept.shape[1] / 10) and noise > BEST_NOISE):
        enough = float(f"{likelihood.walkers * max(min(noise, 1e3) / BEST_NOISE, 1.5) ** 2:.2g}")
        run.doubt(
            f"The chains are sticky: one stayed put for {stays:,} draws, and the log-likelihood "
            f"scatters by {noise:.1f}. Use about walkers={enough:.0f} in the Likelihood."
        )
    if not r_hats.max() <= HIGHEST_R_HAT:
        worst = int(np.argmax(r_hats))
        run.doubt(
            f"The chains disagree: R-hat is {r_hats[worst]:.2f} for {space.labels[worst]}. Use "
            "more draws and a longer warmup, and look at the plot for several modes."
        )
    elif not sizes.min() >= FEWEST_EFFECTIVE:
        run.doubt(
            f"The effective sample size is only {sizes.min():.0f} for "
            f"{space.labels[int(np.argmin(sizes))]}. Use more draws."
        )
    if kept[..., FAILS].mean() > 0.01:
        run.doubt(
            f"The model raised an error at {kept[..., FAILS].mean():.0%} of the proposals, which "
            "were taken as impossible. Keep the priors to where the model is defined."
        )
    if (
        likelihood._problem.request.jitter
        or likelihood._problem.request.branching.rule != "systematic"
    ):
        run.doubt(
            "This Likelihood is biased by its jitter or its branching, and so is the posterior."
        )
    return Posterior(
        samples=space.named(values),
        r_hat={name: plain(value) for name, value in space.named(r_hats).items()},
        effective_size={name: plain(value) for name, value in space.named(sizes).items()},
        log_likelihoods=kept[..., LOG_LIKELIHOOD],
        acceptance=kept[..., ACCEPTED].mean(axis=1),
        noise=noise,
        failures=len(board.failures) + int(log[..., FAILS].sum()),
        walker_steps=run.walker_steps,
        warnings=run.warnings,
        likelihood=likelihood,
    )
