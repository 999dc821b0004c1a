"""Filter the observations in a CSV, TSV or xlsx file, and write a table and a plot."""

import argparse
from collections.abc import Sequence
from typing import Any

import numpy as np

import tdmc
from tdmc._cli import common, series
from tdmc._jobs.filtering.request import component_names

LEVELS = (0.025, 0.5, 0.975)


def add_options(parser: argparse.ArgumentParser) -> None:
    series.add_options(parser, "dynamics, start and observe", "filtered")
    parser.add_argument("--lag", type=int, default=0, help="smooth with this many later rows")


def run(options: argparse.Namespace) -> None:
    given = series.Series(options, "filtered")
    with given.running():
        result = tdmc.assimilate(
            **given.arguments(),
            walkers=common.walkers(options, 10_000),
            lag=options.lag,
            quantiles=LEVELS,
            observables=given.model.get("observables"),
            rng=options.seed,
            workers=options.workers,
        )
    print(given.in_file(result))
    given.write(_tabulate(given.data, result, options.lag), result.plot(observations=given.data))


def _tabulate(data: Any, result: tdmc.Filtered, lag: int) -> Any:
    import pandas as pd

    def about(found: Any, names: Sequence[str]) -> dict[str, Any]:
        parts = {"mean": found.mean, "std": found.std}
        parts |= {f"{100 * level:g}%": values for level, values in found.quantiles.items()}
        if lag:
            parts |= {"smoothed mean": found.smoothed_mean, "smoothed std": found.smoothed_std}
        return {
            f"{name} {kind}": np.reshape(np.asarray(values), (len(data), -1))[:, k]
            for k, name in enumerate(names)
            for kind, values in parts.items()
        }

    columns = about(result, result.names or component_names(np.shape(result.filter.mean)))
    for name, found in result.observables.items():
        columns |= about(found, [name + x[1:] for x in component_names(np.shape(found.mean)[1:])])
    columns["effective size"] = np.asarray(result.effective_size)
    columns["log-likelihood"] = np.asarray(result.log_likelihoods)
    return pd.concat([data, pd.DataFrame(columns, data.index)], axis=1)
