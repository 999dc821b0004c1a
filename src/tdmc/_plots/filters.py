"""The figure of a filter's results."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from tdmc._plots.figure import new_figure
from tdmc._types import Array

MOST_PANELS, MOST_PATHS = 8, 50


def _times(result: Any) -> Any:
    labels = result._row_labels()
    return labels if labels.dtype.kind in "iufM" else result.times


def _columns(values: Any) -> Array:
    array = np.asarray(values, dtype=float)
    return array.reshape(len(array), math.prod(array.shape[1:]))


def _band(result: Any, mean: Array, std: Array) -> tuple[Array, Array, str]:
    if len(result.quantiles) < 2:
        return mean - 2 * std, mean + 2 * std, "2 std"
    low, high = min(result.quantiles), max(result.quantiles)
    label = f"{100 * low:g} % to {100 * high:g} %"
    return _columns(result.quantiles[low]), _columns(result.quantiles[high]), label


def filter_figure(result: Any, observations: Any, names: Sequence[str] | None) -> Any:
    index = getattr(result.mean, "index", None)
    times = _times(result)
    mean, std, smoothed = map(_columns, (result.mean, result.std, result.smoothed_mean))
    low, high, band = _band(result, mean, std)
    data = None if observations is None or not len(times) else _columns(observations)
    if data is not None and not result.converged:
        data = data[: len(times)]  # the rows that there was time for
    # Data share the state's panels only if they look like the state itself.
    overlaid = (
        data is not None
        and data.shape == mean.shape
        and np.nanmedian(np.abs(data - mean)) < np.ptp(mean) + std.max()
    )
    shown = min(mean.shape[1], MOST_PANELS)
    figure, panels = new_figure(shown + 1 + (data is not None and not overlaid), 1, sharex=True)
    for k, panel in enumerate(panels[:shown]):
        panel.fill_between(times, low[:, k], high[:, k], alpha=0.25, linewidth=0, label=band)
        for number, path in enumerate(result.paths[:10]):
            label = None if number else "smoothed paths"
            panel.plot(times, _columns(path.states)[:, k], "0.5", linewidth=0.5, label=label)
        panel.plot(times, mean[:, k], label="filtered mean")
        if not np.array_equal(smoothed, mean):
            panel.plot(times, smoothed[:, k], label="smoothed mean")
        panel.set_ylabel(
            names[k] if names else f"x{k}" if mean.shape[1] > 1 else "x", parse_math=False
        )
        if data is not None and overlaid:
            panel.plot(times, data[:, k], "k.", markersize=3, label="observed")
    if data is not None and not overlaid:
        marks = panels[-2].plot(times, data, ".", markersize=3)
        if 1 < len(marks) <= MOST_PANELS:
            columns = getattr(observations, "columns", range(len(marks)))
            labels = [str(column).replace("$", r"\$") for column in columns]
            panels[-2].legend(marks, labels, fontsize="small", ncols=len(marks))
        panels[-2].set_ylabel("observed")
    panels[0].legend(
        fontsize="small", ncols=5, loc="lower left", bbox_to_anchor=(0, 1), frameon=False
    )
    if shown < mean.shape[1]:
        figure.suptitle(f"The first {shown} of {mean.shape[1]} components")
    panels[-1].plot(times, result.effective_size, color="0.3")
    panels[-1].set(ylabel="effective size", ylim=(0, None))
    panels[-1].set_xlabel(str(getattr(index, "name", None) or "time"), parse_math=False)
    return figure


def draw_simulations(panels: Sequence[Any], result: Any, drawn: Array, data: Any) -> None:
    """A panel for each component of what was `drawn`, with any `data` on top."""
    times, drawn = _times(result), drawn[:MOST_PATHS].reshape(-1, drawn.shape[1], drawn[0, 0].size)
    for k, panel in enumerate(panels):
        lines = panel.plot(
            times, drawn[..., k].T, "C0", linewidth=0.8, alpha=max(len(drawn) ** -0.5, 0.3)
        )
        lines[0].set_label("simulated")
        panel.set_ylabel("observed" + f" {k}" * (drawn.shape[2] > 1))
        if data is not None:
            panel.plot(times, _columns(data)[:, k], "k.-", linewidth=0.8, label="data")
            panels[0].legend(fontsize="small")
    panels[-1].set_xlabel(str(getattr(times, "name", None) or "time"), parse_math=False)


def simulation_figure(result: Any, data: Any) -> Any:
    if not len(result.states):
        figure, (panel,) = new_figure(1, 1)
        panel.set_title("Time ran out before any path was drawn")
        return figure
    shown = min(result.states[0, 0].size, MOST_PANELS)
    observed = 0 if result.observations is None else min(result.observations[0, 0].size, 3)
    figure, panels = new_figure(shown + (observed or data is not None), 1, sharex=True)
    draw_simulations(panels[:shown], result, result.states, None)
    for k, panel in enumerate(panels[:shown]):
        panel.set_ylabel(result.names[k] if result.names else f"x{k}", parse_math=False)
        panel.xaxis.label.set_visible(k == len(panels) - 1)
    if observed:
        draw_simulations(panels[shown:], result, result.observations, data)
    elif data is not None:
        panels[-1].plot(_times(result), _columns(data), "k.-")
        panels[-1].set_ylabel("data")
    return figure
