"""Read the work in a checkpoint of format 1 or 2 as the ledgers of today's tasks.

Those formats had a layout for each kind of work, and knew walkers' fields and a population's
figures only by their places. The names below are therefore frozen with them.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from tdmc._storage import Contents, Entry
from tdmc._types import Array

# Every field that a walker could have, in the order in which it had those that it did.
FIELDS = (
    "copies lowest_ticket weight stream ticket ancestor step log_weight log_importance "
    "x v force clock energy limited_energy acceptance age psi sign observables history integrals"
)
TALLY = [
    "count",
    "round",
    "walker_steps",
    "log_scale",
    "highest",
    "total",
    "squares",
    "branchings",
    "spread",
    "culprit",
]
# The logs of a ground state, of a growth rate and of a chain.
LOGS = ["log_sizes", "energies", "levels", "totals_before", "averages", "kept", "extents", "log"]


def upgraded(contents: Contents) -> Contents:
    """With its journal and notes as format 3 has them."""
    if contents.format >= 3:
        return contents
    journal = {}
    for name, entry in contents.journal.items():
        if "batches" in entry and "samples" in entry:
            journal[name] = {"pieces": entry["batches"], "log.samples": entry["samples"]}
        elif "numbers" in entry:
            journal[name] = _items(entry)
        elif "tally" in entry:
            journal[name] = _sequence(entry, contents.notes["settings"])
        elif "counts" in entry:
            journal |= _variational(entry, contents.notes["settings"])
        else:
            journal[name] = _once(entry)
    status = contents.notes.get("status", {})
    latest = contents.journal.get(status.get("latest", ""), {})
    notes = contents.notes | {"status": status | {"log_unit": float(latest.get("log_scale", 0))}}
    return Contents(notes, contents.variables, journal)


def _piece(count: Any, walker_steps: Any) -> Entry:
    return {"pieces": np.array([[0, count, walker_steps]], np.int64)}


def _logs(arrays: Mapping[str, Array]) -> Entry:
    return {f"log.{name}": array for name, array in arrays.items()}


def _once(entry: Entry) -> Entry:
    found = dict(entry)
    return _piece(1, found.pop("walker_steps")) | _logs(found)


def _items(entry: Entry) -> Entry:
    """Each line ended with its walker-steps."""
    numbers, lines = entry["numbers"], entry["lines"]
    pieces = np.column_stack([numbers, np.ones(len(numbers)), lines[:, -1]])
    return {"pieces": pieces.astype(np.int64), "log.lines": lines[:, :-1]}


def _sequence(entry: Entry, settings: Mapping[str, Any]) -> Entry:
    """A population or a chain."""
    state = dict(entry)
    tally = dict(zip(TALLY, map(np.asarray, state.pop("tally")), strict=False))
    logs = {name: state.pop(name) for name in LOGS if name in state}
    if "sizes" in state:
        target, limit = map(np.asarray, state.pop("sizes"))
        state |= tally | {"target": target, "limit": limit, "fields": np.array(FIELDS)}
    else:
        state["point"] = state.pop("walkers")[0]
        state["log_likelihood"], state["log_prior"] = map(np.asarray, state.pop("logs"))
    if "told" in state:
        state["shared"] = np.append(state.pop("told"), 0.0)
    if "records" in state:
        logs |= _filter_records(state.pop("records"), settings)
    return _piece(tally["round"], tally["walker_steps"]) | _logs(logs) | state


def _filter_records(records: Array, settings: Mapping[str, Any]) -> Entry:
    moments = ["mean", "std", *(["lagged_mean", "lagged_std"] if settings["lag"] else [])]
    lines = records[:, 2:].reshape(len(records), len(moments) + len(settings["quantiles"]), -1)
    found = {"log_growth": records[:, 0], "effective_size": records[:, 1]}
    found |= {name: lines[:, k] for k, name in enumerate(moments)}
    return found | ({"quantiles": lines[:, len(moments) :]} if settings["quantiles"] else {})


def _variational(entry: Entry, settings: Mapping[str, Any]) -> dict[str, Entry]:
    """One entry held both the minimisation and the average."""
    rounds, walker_steps = entry["counts"]
    state = {name: entry[name] for name in ("states", "dt", "line", "stage")}
    state["rounds"] = np.asarray(rounds)
    trace = {"trace": entry["trace"]}
    journal = {"walkers": _piece(len(entry["trace"]), walker_steps) | _logs(trace) | state}
    if "settled" in entry:
        parts, settled = {"parts": entry["parts"]}, {"settled": entry["settled"]}
        journal["average"] = _piece(len(entry["parts"]), 0) | _logs(parts) | state | settled
    return journal
