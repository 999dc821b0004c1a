"""Matplotlib figures, from plain arrays."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import pyplot

from tdmc._compiler.arrays import Array


def new_figure(rows: int, columns: int, **options: Any) -> tuple[Any, Any]:
    size = (1.5 + 4 * columns, 1 + 2.8 * rows) if columns > 1 or rows == 1 else (9, 1 + 1.9 * rows)
    figure, axes = pyplot.subplots(
        rows, columns, figsize=size, layout="constrained", squeeze=False, **options
    )
    pyplot.close(figure) if pyplot.get_backend().lower() == "agg" else None
    return figure, axes.ravel()


def importance_figure(times: Array | None, axes: Sequence[Array], values: Array) -> Any:
    """A curve or a map. With more coordinates, maps of the best chance over all but two."""
    label = "log-importance"
    if len(axes) == 1 and times is None:
        figure, (panel,) = new_figure(1, 1)
        panel.plot(axes[0], values)
        panel.set(xlabel="coordinate", ylabel=label)
        return figure
    if len(axes) == 1:
        maps = [("", "time", times, "coordinate", axes[0], values.T)]
    else:
        lines = [("", values)]
        if times is not None:
            lines = [(f"time {times[k]:.3g}", values[k]) for k in np.arange(1, 4) * len(times) // 4]
        others = tuple(range(2, len(axes)))
        maps = [
            (title, "coordinate 0", axes[0], "coordinate 1", axes[1], line.max(axis=others).T)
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
