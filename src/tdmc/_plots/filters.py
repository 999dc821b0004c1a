"""The figure of a filter's results."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from tdmc._compiler import Array
from tdmc._plots.figure import new_figure

MOST_PANELS = 8


def _columns(values: Any) -> Array:
    return np.reshape(np.asarray(values, dtype=float), (len(values), -1))


def _band(result: Any, mean: Array, std: Array) -> tuple[Array, Array, str]:
    if len(result.quantiles) < 2:
        return mean - 2 * std, mean + 2 * std, "2 std"
    low, high = min(result.quantiles), max(result.quantiles)
    label = f"{100 * low:g} % to {100 * high:g} %"
    return _columns(result.quantiles[low]), _columns(result.quantiles[high]), label


def filter_figure(result: Any, observations: Any, names: Sequence[str] | None) -> Any:
    index = getattr(result.mean, "index", None)
    times = index if index is not None and index.dtype.kind in "iufM" else result.times
    mean, std, smoothed = map(_columns, (result.mean, result.std, result.smoothed_mean))
    low, high, band = _band(result, mean, std)
    data = None if observations is None else _columns(observations)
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
        panel.plot(times, mean[:, k], label="filtered mean")
        if not np.array_equal(smoothed, mean):
            panel.plot(times, smoothed[:, k], label="smoothed mean")
        panel.set_ylabel(
            names[k] if names else f"x{k}" if mean.shape[1] > 1 else "x", parse_math=False
        )
        if data is not None and overlaid:
            panel.plot(times, data[:, k], "k.", markersize=3, label="observed")
    if data is not None and not overlaid:
        panels[-2].plot(times, data, ".", markersize=3)
        panels[-2].set_ylabel("observed")
    panels[0].legend(
        fontsize="small", ncols=4, loc="lower left", bbox_to_anchor=(0, 1), frameon=False
    )
    if shown < mean.shape[1]:
        figure.suptitle(f"The first {shown} of {mean.shape[1]} components")
    panels[-1].plot(times, result.effective_size, color="0.3")
    panels[-1].set(ylabel="effective size", ylim=(0, None))
    panels[-1].set_xlabel(str(getattr(index, "name", None) or "time"), parse_math=False)
    return figure
