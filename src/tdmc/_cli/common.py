"""Options and output that the commands share."""

import argparse
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

PICTURES = (".png", ".pdf", ".svg")


def picture_path(text: str) -> Path:
    """Checked before the run, so that a long one is not lost to a slip in the name."""
    path = Path(text)
    if path.suffix.lower() not in PICTURES:
        raise argparse.ArgumentTypeError(f"{text} must end in one of {', '.join(PICTURES)}")
    if not path.parent.is_dir():
        raise argparse.ArgumentTypeError(f"there is no folder {path.parent}")
    return path


def add_run_options(parser: argparse.ArgumentParser, *, draws: str, plot: str | None) -> None:
    parser.add_argument("--walkers", type=int, help="the number of starting walkers")
    parser.add_argument("--seed", type=int, default=0, help="fixes the result (default: 0)")
    parser.add_argument("--workers", type=int, help="threads (default: one for each core)")
    about = f"draw {draws} in FILE" + (f" (default: {plot})" if plot else "")
    parser.add_argument("--plot", type=picture_path, metavar="FILE", default=plot, help=about)


def walkers(options: argparse.Namespace, default: int) -> int:
    return default if options.walkers is None else int(options.walkers)


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    from rich.box import SIMPLE_HEAD
    from rich.console import Console
    from rich.table import Table

    table = Table(*header, box=SIMPLE_HEAD)
    for row in rows:
        table.add_row(*row)
    Console(markup=False, highlight=False).print(table)


def new_figure(width: float, height: float) -> Any:
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), dpi=130, layout="constrained")


def save(figure: Any, path: Path) -> None:
    figure.savefig(path, bbox_inches="tight")
    print(f"Wrote {path}")
