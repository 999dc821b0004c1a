"""Print the state of a finished or running job, from its result file or its checkpoint."""

import argparse
import datetime
from pathlib import Path
from typing import Any

import numpy as np

from tdmc._cli import common
from tdmc._jobs.inference.evaluations import IMPOSSIBLE
from tdmc._jobs.loading import result_in
from tdmc._run.ledger import LOG
from tdmc._run.migration import upgraded
from tdmc._statistics import summarise, with_error
from tdmc._storage import Contents, netcdf


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, metavar="FILE")
    parser.add_argument("--plot", type=common.picture_path, metavar="PICTURE", help="draw it too")


def run(options: argparse.Namespace) -> None:
    contents = netcdf.read(options.file)
    settings, finished = contents.notes["settings"], "layout" in contents.notes
    result = result_in(contents) if finished else None
    print(f"{settings.get('job', 'result')}, {_state(result)}")
    for name, value in settings.items():
        if name != "job" and value is not None and not isinstance(value, dict):
            print(f"  {name}: {value}")
    if result is not None:
        print(result)
    else:
        status = contents.notes["status"]
        saved = datetime.datetime.fromtimestamp(status["saved"]).astimezone()
        print(f"Saved at {saved:%Y-%m-%d %H:%M:%S %Z}. {status['stage']}")
        text, curves = _so_far(upgraded(contents))
        print(text)
    if options.plot:
        from tdmc._plots.figure import curves_figure

        common.save(curves_figure(*curves) if result is None else result.plot(), options.plot)


def _state(result: Any) -> str:
    if result is None:
        return "not finished"
    return "finished" if result.converged else "finished, but unconverged"


def _so_far(contents: Contents) -> tuple[str, tuple[str, str, list[tuple[Any, Any]]]]:
    """A line on the work in the journal, and curves of it with the labels of their axes."""
    job, status = contents.notes["settings"]["job"], contents.notes["status"]
    journal = {
        name: {key.removeprefix(LOG): log for key, log in entry.items() if key.startswith(LOG)}
        for name, entry in contents.journal.items()
    }
    latest = journal.get(status["latest"], {})
    if "samples" in latest and job != "passage_time":
        samples = latest["samples"][:, :1]
        summary, counts = summarise(samples), np.arange(1, len(samples) + 1)
        figures = with_error(summary.mean[0], summary.stderr[0] if summary.effective[0] else np.inf)
        if status.get("log_unit"):
            figures = f"{figures} times exp({status['log_unit']:.10g})"
        curve = counts, np.cumsum(samples) / counts
        return f"So far: {figures}, from {len(samples):,} families", ("families", "mean", [curve])
    if traces := [entry["energies"] for entry in journal.values() if "energies" in entry]:
        recent = np.mean([trace[len(trace) // 2 :].mean() for trace in traces])
        curves = [(np.arange(len(trace)), trace) for trace in traces]
        return f"So far: a mean energy of {recent:.6g}, uncorrected", ("step", "energy", curves)
    if "log_growth" in journal.get("track", {}):
        totals = np.cumsum(journal["track"]["log_growth"])
        text = f"So far: log-likelihood {totals[-1]:.2f}, after {len(totals):,} rows"
        return text, ("row", "log-likelihood", [(np.arange(len(totals)), totals)])
    if chains := [entry["log"][:, 0] for entry in journal.values() if "log" in entry]:
        curves = [(np.arange(len(chain)), chain) for chain in chains]
        text = f"So far: {sum(map(len, chains)):,} iterations, warm-up included"
        return text, ("iteration", "log-likelihood", curves)
    if "scores" in journal:
        best = np.maximum.accumulate(journal["scores"]["lines"][:, 0])
        curve = np.arange(len(best)), np.where(best > IMPOSSIBLE, best, np.nan)
        text = f"So far: {len(best):,} runs of the filter, the highest at {curve[1][-1]:.2f}"
        return text, ("run", "highest log-likelihood", [curve])
    if job == "Filter":
        blank: Any = "", "an online filter keeps no past", []
        return "Restore it with Filter(..., checkpoint=FILE)", blank
    return "No estimate yet", ("", "no estimate yet", [])
