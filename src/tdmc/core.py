"""Write a branching algorithm of your own, as rounds of stages on a population of walkers.

It gets what the built-in jobs get: compiled steps, replicas with an error bar, a budget,
checkpoints and executors.
"""

from tdmc._jobs.core.outcome import Outcome
from tdmc._jobs.core.population import Population
from tdmc._jobs.core.running import run
from tdmc._jobs.core.stages import Branch, Collect, Move, Select, Step, Weigh

__all__ = ["Branch", "Collect", "Move", "Outcome", "Population", "Select", "Step", "Weigh", "run"]
