"""Open a saved result."""

from functools import partial
from typing import Any

from tdmc._errors import FileError
from tdmc._jobs.core.outcome import Outcome
from tdmc._jobs.filtering.results import Filtered, Summary
from tdmc._jobs.filtering.simulation import Simulation
from tdmc._jobs.inference.fit import Fitted
from tdmc._jobs.inference.posterior import Posterior
from tdmc._jobs.inference.profiles import Maximum, Profile
from tdmc._jobs.quantum.results import GroundState
from tdmc._jobs.quantum.variational import Variational
from tdmc._statistics import UNKNOWN_SEED, Estimate, Expansion, Path
from tdmc._steering.learned import LearnedImportance
from tdmc._steering.network import Network
from tdmc._steering.table import Importance
from tdmc._storage import Contents, FilePath, netcdf, rebuild

RESULTS = Estimate, Filtered, Simulation, Fitted, Posterior, GroundState, Variational, Outcome
PARTS = Path, Network, Summary, Profile, Maximum
CLASSES: dict[str, Any] = {kind.__name__: kind for kind in RESULTS + PARTS} | {
    kind.__name__: partial(kind, None) for kind in (Importance, LearnedImportance)
}
CLASSES["Expansion"] = Expansion.from_text
CLASSES["Estimate"] = partial(Estimate, _seeds=(UNKNOWN_SEED,))  # older files do not say


def result_in(contents: Contents) -> Any:
    return rebuild(contents, CLASSES)


def load(path: FilePath) -> Any:
    """The result in a file from `.save()`, or in the checkpoint of a finished job.

    No file holds code. So a loaded result has no `filter` or `likelihood`, and its importance has
    no `coordinate`.
    """
    contents = netcdf.read(path)
    if "layout" not in contents.notes:
        raise FileError(
            f"{path} is the checkpoint of a job that has not finished. Repeat the call to resume "
            "it, or look at it with `tdmc show`."
        )
    try:
        return result_in(contents)
    except (LookupError, TypeError, ValueError) as error:  # format 1 has no checksum on its layout
        raise netcdf.damaged(path) from error
