"""One run of a job: its tasks, with their seeds, budget, workers, progress and checkpoint."""

from tdmc._run.budget import OutOfBudgetError
from tdmc._run.families import run_families
from tdmc._run.memory import require_memory
from tdmc._run.options import Options, Seed, generator
from tdmc._run.parcel import Parcel
from tdmc._run.pickling import dumps
from tdmc._run.populations import PopulationTask, replica_sizes
from tdmc._run.purposes import Purpose
from tdmc._run.run import Run
from tdmc._run.sampling import Goal, Sampled, doubt_if_unconverged, first_column, sample
from tdmc._run.sharing import SharedOut
from tdmc._run.task import Advanced, EachItem, Task, Work
from tdmc._run.threads import ThreadedKernel
