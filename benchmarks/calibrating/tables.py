"""Runs as text."""

from collections import Counter

from calibrating.outcomes import OUTCOMES


def line(run):
    parts = [f"{run.row} {run.seed}: {run.outcome}", *map(_reading, run.readings)]
    if error := run.crash or run.failure:
        parts.append(error)
    return "; ".join(parts)


def _reading(reading):
    error = "" if reading.stderr is None else f" +- {reading.stderr:.2g}"
    return f"{reading.name} {reading.value:.6g}{error} for {reading.exact:.6g}"


def counts(runs):
    rows = {}
    for run in runs:
        rows.setdefault(run.row, []).append(run)
    rows["all"] = runs
    return _markdown({row: _cells(its_runs) for row, its_runs in rows.items()})


def side_by_side(pairs_by_row):
    rows = {}
    for row, pairs in pairs_by_row.items():
        old, new = (_cells(runs) for runs in zip(*pairs, strict=True))
        rows[row] = [f"{before} -> {after}" for before, after in zip(old, new, strict=True)]
    return _markdown(rows)


def _cells(runs):
    outcomes = Counter(run.outcome for run in runs)
    covers = [run.covers for run in runs if run.covers is not None]
    return [
        *(str(outcomes[outcome]) for outcome in OUTCOMES),
        f"{sum(covers)} of {len(covers)}" if covers else "none",
        f"{sum(run.walker_steps for run in runs):.1e}",
        f"{sum(run.seconds for run in runs):.0f}",
    ]


def _markdown(rows):
    header = ["Row", *map(str.capitalize, OUTCOMES), "Cover", "Walker-steps", "CPU s"]
    lines = [header, ["---"] * len(header), *([row, *cells] for row, cells in rows.items())]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)
