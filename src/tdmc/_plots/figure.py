"""A blank figure, and one of plain curves."""

import io
from collections.abc import Sequence
from typing import Any

from matplotlib.figure import Figure


class _Figure(Figure):
    """Shows itself in a notebook, and stays out of pyplot's global state."""

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        self.savefig(picture, format="png")
        return picture.getvalue()


def new_figure(rows: int, columns: int, **options: Any) -> tuple[Any, Any]:
    size = (1.5 + 4 * columns, 1 + 2.8 * rows) if columns > 1 or rows == 1 else (9, 1 + 1.9 * rows)
    figure = _Figure(figsize=size, dpi=110, layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **options).ravel()


def curves_figure(across: str, up: str, curves: Sequence[tuple[Any, Any]]) -> Any:
    figure, (panel,) = new_figure(1, 1)
    for x, y in curves:
        every = max(len(x) // 2000, 1)
        panel.plot(x[::every], y[::every], linewidth=0.7)
    panel.set(xlabel=across, ylabel=up)
    return figure


def grid_figure(pairs: int, wide: int) -> tuple[Any, list[Any], list[Any]]:
    """Rows of two panels, and then rows of one."""
    figure = _Figure(figsize=(9, 0.6 + 1.8 * pairs + 2.4 * wide), dpi=110, layout="constrained")
    grid = figure.add_gridspec(pairs + wide, 2, height_ratios=[3] * pairs + [4] * wide)
    two = [[figure.add_subplot(grid[row, k]) for k in range(2)] for row in range(pairs)]
    return figure, two, [figure.add_subplot(grid[pairs + row, :]) for row in range(wide)]
