"""Keep the kernels of recent problems, for one that differs only in the values of `params`."""

import copy
import threading
from typing import Any

from tdmc._model import CheckedKernel, Model, fingerprint

KEPT = 16
_recent: dict[bytes, tuple[dict[str, Any], str]] = {}
_lock = threading.Lock()


def _answers(model: Model) -> str:
    """What the functions give at a few states. That shows a change in a file that they read."""
    return repr({name: probe.answers() for name, probe in model.probes.items()})


def for_model(part: Any, model: Model) -> Any:
    if isinstance(part, CheckedKernel):
        part = part.for_model(model)
    elif isinstance(getattr(part, "kernel", None), CheckedKernel):
        part = copy.copy(part)
        part.kernel = for_model(part.kernel, model)
    return part


def compile_or_reuse(problem: Any) -> None:
    model = problem.model
    key = None if model.parameters is None else fingerprint(problem)
    known, answers = _recent.get(key or b"", ({}, ""))
    known = known if known and _answers(known["model"]) == answers else {}
    if known:
        model.learn_from(known["model"])
        vars(problem).update(
            {
                name: for_model(part, model)
                for name, part in known.items()
                if name not in vars(problem) or name == "shapes"
            }
        )
    problem.build()
    if key is not None and not known and model.verdicts.suit_any_params:
        with _lock:
            _recent[key] = dict(vars(problem)), _answers(model)
            while len(_recent) > KEPT:
                del _recent[next(iter(_recent))]
