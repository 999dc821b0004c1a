"""The Brownian fan: tickets keep the population steady as the step shrinks."""

import argparse
from typing import Any

import numpy as np

import tdmc
from tdmc._cli import common

RULES = {"plain": "tab:red", "ticketed": "tab:blue"}
POWERS = range(2, 13, 2)  # dt = 2^-power
PICTURED_POWER, CANDIDATES = 9, 60


def downhill(x: Any, y: Any) -> Any:
    return x - y


def second_moment(rule: str, power: int, options: argparse.Namespace) -> tuple[float, float]:
    """E[N^2] at time 1, and its standard error."""
    sizes = tdmc.expectation(
        tdmc.SDE(0, 1, dt=2.0**-power),
        0.0,
        lambda x: 1,
        log_weight=downhill,
        horizon=1,
        walkers=common.walkers(options, 100_000),
        branching=rule,
        rng=options.seed,
        workers=options.workers,
    ).samples
    assert sizes is not None
    return float(np.mean(sizes**2)), float(np.std(sizes**2) / np.sqrt(len(sizes)))


def add_options(parser: argparse.ArgumentParser) -> None:
    common.add_run_options(parser, draws="E[N^2] and a family under each rule", plot="fan.png")


def run(options: argparse.Namespace) -> None:
    moments = {rule: [second_moment(rule, power, options) for power in POWERS] for rule in RULES}
    print("E[N^2] for Brownian motion with log_weight = x - y, at time 1")
    cells = (
        [f"{mean:.2f} +- {error:.2f}" for mean, error in column] for column in moments.values()
    )
    common.print_table(("dt", *RULES), zip((f"2^-{p}" for p in POWERS), *cells, strict=True))

    figure = common.new_figure(13, 4)
    curves, *pictures = figure.subplots(1, 3)
    pictures[1].sharey(pictures[0])
    for (rule, colour), axes in zip(RULES.items(), pictures, strict=True):
        steps = [2.0**-power for power in POWERS]
        curves.errorbar(steps, *np.transpose(moments[rule]), marker="o", color=colour, label=rule)
        _draw_family(axes, rule, np.random.default_rng(options.seed))
    curves.set(xscale="log", yscale="log", xlabel="step dt", ylabel="$E[N^2]$ at time 1")
    curves.invert_xaxis()
    curves.legend()
    common.save(figure, options.plot)


def _draw_family(axes: Any, rule: str, rng: np.random.Generator) -> None:
    motion = tdmc.SDE(0, 1, dt=2.0**-PICTURED_POWER)
    families = [
        tdmc.family(motion, 0.0, log_weight=downhill, horizon=1, branching=rule, rng=rng)
        for _ in range(CANDIDATES)
    ]
    largest = max(families, key=lambda paths: sum(len(path.times) for path in paths))
    for path in largest:
        style = {"color": RULES[rule], "zorder": 3} if path.weight else {"color": "0.7"}
        axes.plot(path.times, path.states, linewidth=0.5, **style)
    survivors = round(sum(path.weight for path in largest))
    title = f"{rule.capitalize()}: {survivors} survivors\n(the largest of {CANDIDATES} families)"
    axes.set(xlabel="time", ylabel="x", title=title, xlim=(0, 1))
