"""The chance that the central atom of a seven-atom Lennard-Jones cluster is replaced."""

import argparse
import time
from typing import Any, NamedTuple

import numpy as np

import tdmc
from tdmc._cli import common


class Row(NamedTuple):
    strength: float  # the paper's lambda
    probability: str
    workload: float
    variance_cost: float  # variance x workload / 2
    walkers: int


# From Dama, Hairer and Weare, Correction to "Improved Diffusion Monte Carlo" (2015), by gamma.
TABLE = {
    0.4: Row(1.6, "(8.26 +- 0.03)e-03", 9.7, 1.73e-3, 50_000),
    0.2: Row(1.6, "(1.86 +- 0.02)e-04", 8.6, 4.84e-6, 100_000),
    0.15: Row(1.9, "(3.26 +- 0.06)e-06", 32, 2.78e-8, 100_000),
    0.1: Row(2.4, "(5.0 +- 0.4)e-10", 83, 2.9e-14, 40_000),
    0.08: Row(2.6, "(5 +- 2)e-13", 620, 2e-18, 4_000),
}
DT, HORIZON = 1e-3, 2.0
FIRST, SECOND = np.triu_indices(7, 1)
ANGLES = np.arange(1, 7) * np.pi / 3
HEXAGON = np.vstack([[0, 0], 1.11846 * np.column_stack([np.cos(ANGLES), np.sin(ANGLES)])])


def energy(x: Any) -> Any:
    r = np.linalg.norm(x[FIRST] - x[SECOND], axis=1)
    return 4 * np.sum(r**-12 - r**-6)


def distance(x: Any) -> Any:
    """From the centroid to the nearest of the atoms that start outside."""
    return np.linalg.norm(x[1:] - x.mean(axis=0), axis=1).min()


def rearrangement(gamma: float, **options: Any) -> tdmc.Estimate:
    return tdmc.probability(
        tdmc.Langevin(energy, temperature=gamma, dt=DT),
        HEXAGON,
        ends_in=lambda x: distance(x) < 0.1,
        horizon=HORIZON,
        log_importance=lambda x: -TABLE[gamma].strength / gamma * distance(x),
        max_population=20_000_000,  # this importance keeps splitting past the barrier
        **options,
    )


def add_options(parser: argparse.ArgumentParser) -> None:
    about = "the temperature: a row of the authors' table (default: 0.2)"
    parser.add_argument("--gamma", type=float, choices=list(TABLE), default=0.2, help=about)
    common.add_run_options(parser, draws="the cluster before and after", plot=None)


def run(options: argparse.Namespace) -> None:
    row, began = TABLE[options.gamma], time.perf_counter()
    print(f"Seven-atom cluster, gamma = {options.gamma}, lambda = {row.strength}", flush=True)
    result = rearrangement(
        options.gamma,
        walkers=common.walkers(options, row.walkers),
        paths=1 if options.plot else 0,
        rng=options.seed,
        workers=options.workers,
        progress=True,
    )
    seconds = time.perf_counter() - began
    assert result.samples is not None
    workload = DT * result.walker_steps / len(result.samples)
    cost = result.stderr**2 * len(result.samples) * workload / HORIZON
    common.print_table(
        ("", "This run", "Dama, Hairer and Weare"),
        [
            ("Probability", str(result).split("  ")[0], row.probability),
            ("Workload", f"{workload:.3g}", f"{row.workload:g}"),
            ("Variance x workload / 2", f"{cost:.2e}", f"{row.variance_cost:.2e}"),
        ],
    )
    print(f"{result.walker_steps:.3g} walker-steps in {seconds:.1f} s")
    if options.plot:
        if not result.paths:
            raise tdmc.Error("No cluster rearranged, so there is none to draw. Use more --walkers.")
        common.save(_draw(result.paths[0]), options.plot)


def _draw(path: tdmc.Path) -> Any:
    from matplotlib.patches import Circle

    figure = common.new_figure(8, 4.2)
    for axes, step in zip(figure.subplots(1, 2), (0, -1), strict=True):
        for atom, centre in enumerate(path.states[step] - path.states[step].mean(axis=0)):
            colour = "tab:orange" if atom == 0 else "lightsteelblue"
            axes.add_patch(Circle(centre, 0.5, facecolor=colour, edgecolor="0.2"))
        title = f"{'After' if step else 'Before'}: time {path.times[step]:g}"
        axes.set(xlim=(-2.2, 2.2), ylim=(-2.2, 2.2), aspect="equal", title=title)
        axes.axis("off")
    return figure
