"""Fit a model's parameters to a CSV, TSV or xlsx file, and write a table and a plot."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np

import tdmc
from tdmc._cli import common, series


def add_options(parser: argparse.ArgumentParser) -> None:
    series.add_options(parser, "dynamics, start, observe, params, and bounds or priors", "fitted")
    about = "draw from the posterior, even if the model has bounds as well as priors"
    parser.add_argument("--posterior", action="store_true", help=about)
    parser.add_argument("--starts", type=int, default=4, help="of the search for the maximum")
    parser.add_argument("--chains", type=int, default=4, help="for the posterior")
    parser.add_argument("--draws", type=int, default=2000, help="of each chain")
    about = "save there as it goes, and resume from there. In the end it holds the whole result"
    parser.add_argument("--checkpoint", type=Path, metavar="FILE", help=about)


def run(options: argparse.Namespace) -> None:
    import pandas as pd

    given = series.Series(options, "fitted")
    model = given.model
    bayesian = options.posterior or "bounds" not in model
    if "params" not in model or (bayesian and "priors" not in model):
        wanted = "priors" if options.posterior else "bounds or priors"
        raise tdmc.InputError(f"{options.model} must define params, and {wanted} for those to fit.")
    how = {"rng": options.seed, "workers": options.workers, "checkpoint": options.checkpoint}
    result: Any = None
    with given.running():
        likelihood = tdmc.Likelihood(**given.arguments(), walkers=common.walkers(options, 1000))
        if bayesian:
            sizes = {"chains": options.chains, "draws": options.draws}
            result = tdmc.posterior(likelihood, model["priors"], **sizes, **how)
        else:
            result = tdmc.fit(
                likelihood, model["bounds"], starts=options.starts, profiles=True, **how
            )
    print(given.in_file(result))
    table = pd.DataFrame.from_dict(_of_draws(result) if bayesian else _of_fit(result), "index")
    given.write(table.rename_axis("parameter"), result.plot())


def _of_fit(result: tdmc.Fitted) -> dict[str, dict[str, float]]:
    names = "estimate", "2.5%", "97.5%"
    return {
        label: dict(zip(names, (value, *result.interval(label)), strict=True))
        for label, value in result._by_label().items()
    }


def _of_draws(result: tdmc.Posterior) -> dict[str, dict[str, float]]:
    return {
        label: {"mean": draws.mean(), "std": draws.std()}
        | {f"{level:g}%": np.percentile(draws, level) for level in (2.5, 50, 97.5)}
        | {"R-hat": r_hat, "effective size": size}
        for label, (draws, r_hat, size) in result._by_label().items()
    }
