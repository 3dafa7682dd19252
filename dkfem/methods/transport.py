"""Which hop rates apply when: the motion that `hybrid` and `pde` share."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dkfem.arrays import Array, Floats
from dkfem.errors import warn
from dkfem.fem.hopping import Graph, Hopping
from dkfem.fem.kernels import pair_kernel
from dkfem.fem.partition import Halo, Partition
from dkfem.limits import check_limit
from dkfem.methods.crowding import Crowding
from dkfem.model import Model, Time

_MOST_PAIR_SUBSTEPS = 200


@dataclass(eq=False)
class Movers:
    """The types that move alike."""

    species: list[int]
    hopping: Hopping
    potential: Floats
    substeps: int


class Transport:
    """Keeps the hop rates in step with the landscape and with the pair forces.

    With `whole` agents, each one's own part of the pair energy is left out of its hop rates.
    """

    def __init__(
        self, model: Model, time: Time, partition: Partition, *, whole: bool, rtol: float
    ) -> None:
        self._model, self._time, self._partition = model, time, partition
        self.graph = graph = Graph.of(model.domain, partition)
        self.halo = Halo(
            partition, graph.neighbours[graph.pointers[partition.lo] : graph.pointers[partition.hi]]
        )
        self.groups = self._group(rtol)
        self.substeps = max((group.substeps for group in self.groups), default=1)
        check_limit(
            "steps",
            self.substeps * time.steps,
            f"Agents cross so many cells that the run takes {self.substeps * time.steps:.3g} "
            "internal steps",
            "Check the units of sigma, the potential and the mesh size",
        )
        for group in self.groups:
            group.hopping.set(time.dt / group.substeps, group.potential)
            group.hopping.solver()  # set up now, so that its settings are the same after a restart
        self._pair = self._own_energy = None
        if model.pair is not None:
            self._pair = pair_kernel(model.domain, model.pair).on(partition)
            self._crowding, self._warned = Crowding(model), False
            if whole:
                between = self._pair.between(graph.origins, graph.neighbours)
                self._own_energy = between - self._pair.diagonal[graph.origins]

    def _potential(self, species: int, t: float) -> Floats:
        return np.asarray(self._model.potential_at(species, t), float)[self._partition.order]

    def _group(self, rtol: float) -> list[Movers]:
        model, time = self._model, self._time
        measure = model.domain.node_measure[self._partition.order]
        moments = np.linspace(time.times[0], time.times[-2], 5 if model.changes_in_time else 1)
        groups: list[Movers] = []
        for species, sigma in enumerate(model.sigmas):
            potential = self._potential(species, moments[0])
            if not (sigma or np.ptp(potential) or model.changes_in_time or model.pair is not None):
                continue
            for group in () if model.changes_in_time else groups:
                same_sigma = model.sigmas[group.species[0]] == sigma
                if same_sigma and np.array_equal(group.potential, potential):
                    group.species.append(species)
                    break
            else:
                hopping, substeps = Hopping(self.graph, self._partition, sigma**2 / 2, rtol), 1
                for t in moments:
                    hopping.set(time.dt, self._potential(species, t))
                    substeps = max(substeps, hopping.substeps(measure))
                groups.append(Movers([species], hopping, potential, substeps))
        return groups

    def moves(self, counts: Array, index: int) -> Iterator[Movers]:
        """The internal steps of a step. The caller moves each group's `counts` as it gets it.

        With pair forces the rates belong to one run, so `counts` must hold only one.
        """
        for group in self.groups if self._model.changes_in_time else ():
            potential = self._potential(group.species[0], self._time.times[index])
            if not np.array_equal(potential, group.potential):
                group.potential = potential
                group.hopping.set(self._time.dt / group.substeps, potential)
        if self._pair is None:
            for group in self.groups:
                for _ in range(group.substeps):
                    yield group
            return
        substeps, done = self.substeps, 0
        while done < substeps:
            agents = counts[0].sum(axis=0)
            self._partition.complete(agents)
            if done == 0:
                substeps = max(substeps, self._pair_substeps(agents))
            (energy,) = self._pair.apply(agents[None])
            self._partition.complete(energy)
            for group in self.groups:
                duration = self._time.dt / substeps
                group.hopping.set(duration, group.potential + energy, self._own_energy)
                yield group
            done += 1

    def _pair_substeps(self, agents: Array) -> int:
        """Enough internal steps that the forces do not overshoot where agents are densest."""
        needed = math.ceil(self._time.dt * self._crowding.rate(agents[self._partition.place]))
        if needed > _MOST_PAIR_SUBSTEPS and not self._warned:
            self._warned = True
            warn(
                f"Agents crowd so densely that the pair forces need {needed} internal steps in a "
                f"step, and get {_MOST_PAIR_SUBSTEPS}. The result may be wrong. Shorten the time "
                "step, or weaken the attraction."
            )
        return min(needed, _MOST_PAIR_SUBSTEPS)
