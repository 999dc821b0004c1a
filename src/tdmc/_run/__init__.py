"""One run of a job: its seed, budget, batches, executors, progress and checkpoint."""

from tdmc._run.batches import run_families
from tdmc._run.budget import OutOfBudgetError
from tdmc._run.numbered import Numbered
from tdmc._run.parcel import Parcel
from tdmc._run.pickling import dumps
from tdmc._run.run import Options, Run, Seed, generator
from tdmc._run.sampling import Goal, Sampled, doubt_if_unconverged, first_column, sample
from tdmc._run.segments import Plan, replica_count, run_segments
from tdmc._run.threads import ThreadedKernel
