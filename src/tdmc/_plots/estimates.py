"""Figures of an estimate, and of the importance that steered it."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from tdmc._plots.figure import new_figure
from tdmc._types import Array


def estimate_figure(estimate: Any) -> Any:
    samples = estimate.samples
    if estimate._trace is not None:
        figure, panels = new_figure(1, 1)
        (times, logs), (low, high) = estimate._trace.T, estimate.interval()
        late = slice(len(times) // 20, None)
        panels[0].axhspan(low, high, color="0.85", label="95 % interval")
        panels[0].plot(times[late], logs[late] / times[late], label="so far, uncorrected")
        panels[0].set(xlabel="time", ylabel="growth rate")
        panels[0].legend(fontsize="small")
    elif samples is None or np.ndim(estimate.value) or not samples.any() or len(samples) < 4:
        figure, panels = new_figure(1, 1 + bool(estimate.paths))
        values, (low, high) = np.ravel(estimate.value), map(np.ravel, estimate.interval())
        panels[0].vlines(np.arange(len(values)), low, np.minimum(high, 1e300))
        panels[0].plot(values, "o")
        panels[0].set(xlabel="component", ylabel="value, and 95 % interval")
        panels[0].locator_params(axis="x", integer=True, min_n_ticks=1)
        panels[0].xaxis.set_visible(len(values) > 1)
    else:
        figure, panels = new_figure(1, 2 + bool(estimate.paths))
        counts = np.unique(np.linspace(len(samples) / 50, len(samples), 500).astype(int).clip(1))
        panels[0].axhspan(*estimate.interval(), color="0.85", label="final 95 % interval")
        panels[0].plot(counts, np.cumsum(samples)[counts - 1] / counts)
        panels[0].set(xlabel="families", ylabel="mean so far")
        panels[0].locator_params(axis="x", nbins=4)
        panels[0].legend(fontsize="small")
        shares = np.cumsum(np.sort(np.abs(samples[samples != 0]))[::-1])
        ranks = np.unique(np.geomspace(1, len(shares), 300).astype(int))
        panels[1].semilogx(ranks, shares[ranks - 1] / shares[-1])
        panels[1].set(
            xlabel="the largest families", ylabel="their share of the estimate", ylim=(0, 1.02)
        )
    if estimate.paths:
        _draw_paths(panels[-1], estimate.paths[:50])
    return figure


def _draw_paths(panel: Any, paths: Sequence[Any]) -> None:
    """The component that changes most on the way to the event."""
    tables = [path.states.reshape(len(path.times), -1) for path in paths]
    shown = np.argmax(abs(np.mean([1.0 * table[-1] - table[0] for table in tables], axis=0)))
    for path, table in zip(paths, tables, strict=True):
        style = "default" if table.dtype.kind == "f" else "steps-post"
        panel.plot(path.times, table[:, shown], linewidth=0.7, drawstyle=style)
    panel.set(xlabel="time", ylabel="x" if tables[0].shape[1] == 1 else f"component {shown}")


def importance_figure(
    times: Array | None, axes: Sequence[Array], values: Array, names: Sequence[str]
) -> Any:
    """A curve or a map. With more coordinates, maps of the best chance over all but two."""
    label = "log-importance"
    if len(axes) == 1 and times is None:
        figure, (panel,) = new_figure(1, 1)
        panel.plot(axes[0], values)
        panel.set(xlabel=names[0], ylabel=label)
        return figure
    if len(axes) == 1:
        maps = [("", "time", times, names[0], axes[0], values.T)]
    else:
        lines = [("", values)]
        if times is not None:
            lines = [
                (f"time {times[k]:.3g}", values[k])
                for k in np.searchsorted(times, np.linspace(times[0], times[-1], 5)[1:4])
            ]
        others = tuple(range(2, len(axes)))
        maps = [
            (title, names[0], axes[0], names[1], axes[1], line.max(axis=others).T)
            for title, line in lines
        ]
        label += ", highest over the other coordinates" if others else ""
    figure, panels = new_figure(1, len(maps))
    for panel, (title, across, x, up, y, heights) in zip(panels, maps, strict=True):
        mesh = panel.pcolormesh(
            x, y, heights, shading="gouraud", vmin=values.min(), vmax=values.max()
        )
        panel.set(title=title, xlabel=across, ylabel=up)
    figure.colorbar(mesh, ax=list(panels), label=label)
    return figure
