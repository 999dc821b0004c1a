"""The figure of what an algorithm recorded in each round."""

from collections.abc import Mapping
from typing import Any

from tdmc._plots.figure import new_figure
from tdmc._types import Array


def records_figure(records: Mapping[str, Array]) -> Any:
    """Of a record that is an array, it shows the first entry."""
    figure, panels = new_figure(len(records), 1, sharex=True)
    for panel, (name, values) in zip(panels, records.items(), strict=True):
        curves = values
        while curves.ndim > 2:
            curves = curves[..., 0]
        panel.plot(curves.T, linewidth=0.7)
        panel.set_ylabel(name if values.ndim == 2 else f"{name}, first entry", parse_math=False)
    panels[-1].set_xlabel("round")
    return figure
