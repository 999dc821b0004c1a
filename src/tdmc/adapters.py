"""OpenMM systems and ASE calculators, as dynamics or as potentials for `ground_state`.

Each needs its extra, `openmm` or `ase`. The engine is imported only when an adapter is made.
"""

from tdmc._adapters.ase import ASEDynamics, ASEPotential
from tdmc._adapters.openmm import OpenMMDynamics, OpenMMPotential

__all__ = ["ASEDynamics", "ASEPotential", "OpenMMDynamics", "OpenMMPotential"]
