"""OpenMM systems and ASE calculators, as dynamics or as potentials for `ground_state`.

Each needs its extra, `openmm` or `ase`. The engine is imported only when an adapter is made.
"""

from tdmc._dynamics.ase import ASEDynamics, ASEPotential
from tdmc._dynamics.openmm import OpenMMDynamics, OpenMMPotential

__all__ = ["ASEDynamics", "ASEPotential", "OpenMMDynamics", "OpenMMPotential"]
