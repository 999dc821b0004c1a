"""What came of one of the learner's populations, and how a checkpoint holds that."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from tdmc._jobs.rare.events import Event
from tdmc._model import Function
from tdmc._steering.features import Observer
from tdmc._steering.learned import LearnedImportance, is_tabular
from tdmc._steering.moves import Guide
from tdmc._steering.network import Network
from tdmc._steering.pilot import Pilot
from tdmc._steering.table import Importance
from tdmc._storage import Entry
from tdmc._types import Array


@dataclass(frozen=True)
class Explored:
    """A pilot or a check, once it has run.

    duration: how long a steady pilot ran, in ticks.
    missed: of a check that could tell, the share of the probability that the last fit lacks.
    guide: the new fit, unless this is a check that was passed, or there was nothing to fit.
    axes, values: that fit as a table.
    """

    observer: Observer
    size: int
    walker_steps: int
    duration: float
    missed: float | None
    guide: Guide | None
    axes: list[Array]
    values: Array

    @property
    def passed(self) -> bool:
        return self.missed == 0

    @property
    def steps_per_walker(self) -> float:
        return self.walker_steps / self.size

    @staticmethod
    def arrays(pilot: Pilot, missed: float | None) -> dict[str, Any]:
        """What a checkpoint keeps. It has a new fit, unless this check has passed the last one."""
        population = pilot.population
        found: dict[str, Any] = {"size": population.size, "duration": pilot.duration or 0}
        if missed is not None:
            found["missed"] = missed
        training = None if missed == 0 else pilot.training_set()
        if training is None:
            return found
        from tdmc._steering import fitting, tabulating  # they bring in SciPy

        observer = population.observer
        network, interval = fitting.fit(training, observer, population.guide, population.rng)
        axes, values = tabulating.tabulate(network, training.moves, observer)
        found |= {f"axis_{k}": axis for k, axis in enumerate(axes)}
        found |= {f"layer_{k}": layer for k, layer in enumerate(network.layers)}
        return found | {
            "values": values,
            "inputs": [observer.names.index(name) for name in network.inputs],
            "scales": [
                network.lowest,
                network.highest,
                network.poles,
                network.means,
                network.spreads,
            ],
            "floor": network.floor,
            "log_probability": population.log_probability,
            "interval": interval,
        }

    @classmethod
    def of(cls, arrays: Entry, walker_steps: int, observer: Observer) -> "Explored":
        """From what the method `arrays` gave, in this call or in an earlier one."""
        values = arrays.get("values", np.zeros(()))
        return cls(
            observer=observer,
            size=int(arrays["size"]),
            walker_steps=walker_steps,
            duration=float(arrays["duration"]),
            missed=float(arrays["missed"]) if "missed" in arrays else None,
            guide=_guide(arrays, observer.names) if "floor" in arrays else None,
            axes=[arrays[f"axis_{k}"] for k in range(values.ndim)],
            values=values,
        )

    def importance(self, event: Event, coordinate: Function | None) -> Importance:
        """The fit, frozen."""
        assert self.guide is not None
        network = self.guide.network
        along = self.observer.table_axes
        horizon = self.observer.horizon
        table: dict[str, Any] = {"times": None, "axes": self.axes}
        if horizon:
            table = {"times": self.axes[0], "axes": self.axes[1:]}
        # Up to two even axes, a table is as true as the network, and quicker.
        is_plain = self.values.ndim <= 2 and np.isnan(network.poles).all()
        if coordinate is not None and is_plain and is_tabular(network, along):
            return Importance(coordinate, self.values, **table)
        table |= {"_along": along, "_network": network, "_horizon": horizon}
        return LearnedImportance(coordinate, self.values, **table)._for(event.model, event.sets)


def _guide(arrays: Entry, names: list[str]) -> Guide:
    layers = tuple(arrays[key] for key in sorted(arrays) if key.startswith("layer_"))
    inputs = tuple(names[k] for k in arrays["inputs"])
    lowest, highest, poles, means, spreads = arrays["scales"]
    network = Network(
        inputs, lowest, highest, poles, means, spreads, layers, float(arrays["floor"])
    )
    return Guide(network, float(arrays["log_probability"]), int(arrays["interval"]))
