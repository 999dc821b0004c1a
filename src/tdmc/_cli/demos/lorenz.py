"""Reconstruct a noisy Lorenz path from noisy increments, with ten walkers."""

import argparse
import warnings
from typing import Any

import numpy as np

import tdmc
from tdmc._cli import common

DT, STEPS, NOISE, TRUTHS = 1e-4, 20_000, 0.1, 20
START = np.array([-5.91652, -5.52332, 24.57231])
SCHEMES = {
    "plain, every step": tdmc.Branching("plain", every=1),
    "ticketed, every step": tdmc.Branching("ticketed", every=1),
    "default": tdmc.Branching(),
}


def drift(x: Any) -> Any:
    return np.array([10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]])


def simulate(count: int, rng: np.random.Generator) -> tuple[Any, Any]:
    """Hidden paths and their observed increments, each of shape (count, STEPS, 3)."""
    x, paths = np.repeat(START[:, None], count, axis=1), np.empty((count, STEPS, 3))
    for step in range(STEPS):
        x = x + DT * drift(x) + np.sqrt(2 * DT) * rng.standard_normal(x.shape)
        paths[:, step] = x.T
    return paths, DT * paths + NOISE * np.sqrt(DT) * rng.standard_normal(paths.shape)


def reconstruct(increments: Any, **options: Any) -> tdmc.Filtered:
    with warnings.catch_warnings():
        # The paper's ticketed scheme is biased, and ten walkers are few: that is the experiment.
        warnings.simplefilter("ignore", tdmc.AccuracyWarning)
        dynamics = tdmc.SDE(drift, np.sqrt(2), dt=DT)
        return tdmc.assimilate(
            dynamics, START, increments, observe=tdmc.Increments(NOISE), **options
        )


def rmse(estimate: Any, truth: Any) -> float:
    return float(np.sqrt(np.mean((estimate - truth) ** 2)))


def add_options(parser: argparse.ArgumentParser) -> None:
    common.add_run_options(parser, draws="the data and each reconstruction", plot="lorenz.png")


def run(options: argparse.Namespace) -> None:
    rng, walkers = np.random.default_rng(options.seed), common.walkers(options, 10)
    truths, increments = simulate(TRUTHS, rng)
    settings = {"walkers": walkers, "rng": rng, "workers": options.workers}
    means = {
        name: [reconstruct(data, branching=scheme, **settings).mean for data in increments]
        for name, scheme in SCHEMES.items()
    }
    errors = {name: np.array(list(map(rmse, found, truths))) for name, found in means.items()}
    print(f"Lorenz filter with {walkers} walkers: RMSE of the mean")
    common.print_table(
        ("Branching", "First path", f"Over {TRUTHS} paths"),
        [
            (name, f"{e[0]:.3f}", f"{e.mean():.3f} +- {e.std(ddof=1) / np.sqrt(TRUTHS):.3f}")
            for name, e in errors.items()
        ],
    )
    figure, times = common.new_figure(15, 6), DT * np.arange(1, STEPS + 1)
    panels = figure.subplots(3, 4, sharex=True)
    for k, row in enumerate(panels):
        row[0].plot(times, increments[0, :, k] / DT, color="0.8", linewidth=0.3, label="dh / dt")
        for axes, found in zip(row[1:], means.values(), strict=True):
            axes.plot(times, found[0][:, k], color="tab:red", linewidth=1, label="filter mean")
        for axes in row:
            axes.plot(times, truths[0, :, k], "k:", linewidth=1, label="hidden path")
        row[0].set_ylabel(f"$y_{k + 1}$")
    titles = [f"{name.capitalize()}: RMSE {e[0]:.2f}" for name, e in errors.items()]
    for top, bottom, title in zip(panels[0], panels[-1], ["Observations", *titles], strict=True):
        top.set_title(title)
        top.legend(loc="upper right", fontsize="small")
        bottom.set_xlabel("time")
    common.save(figure, options.plot)
