"""Which hop rates apply when: the motion that `hybrid` and `pde` share."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dkfem.fem.hopping import Hopping, graph_of
from dkfem.fem.kernels import pair_kernel
from dkfem.fem.partition import Halo, Partition
from dkfem.methods.crowding import Crowding
from dkfem.model import Model
from dkfem.support.arrays import Array, Floats
from dkfem.support.cache import cached_per_owner
from dkfem.support.errors import warn
from dkfem.support.limits import check_limit

_MOST_PAIR_SUBSTEPS = 200
_SLACK = 1.5  # stiffer nodes add little to the error of splitting a step in three
_OWN_ENERGY = 0.25  # across an edge, over D
_OWN_HOPS = 0.1  # that, times the hops in an internal step


@dataclass(eq=False)
class Movers:
    """The types that move alike, and in how many internal steps they take a step."""

    species: list[int]
    hopping: Hopping
    potential: Floats
    substeps: int


@cached_per_owner
def _halo(partition: Partition) -> Halo:
    graph = graph_of(partition)
    ours = slice(graph.pointers[partition.lo], graph.pointers[partition.hi])
    return Halo(partition, graph.neighbours[ours])


class Transport:
    """Keeps the hop rates in step with the landscape and with the pair forces.

    With `whole` agents, each one's own part of the pair energy is left out of its hop rates.
    It takes over the solvers of an `earlier` one, and its groups where they move as before.
    """

    def __init__(
        self,
        model: Model,
        partition: Partition,
        whole: bool,
        rtol: float,
        earlier: "Transport | None" = None,
    ) -> None:
        assert model.time is not None
        self._model, self._partition, self._rtol = model, partition, rtol
        self._time = time = model.time
        self.parts = 2 if time.order == 2 and model.has_rules else 1
        """Agents move after the rules, or for half a step before them and half a step after."""
        self._duration = time.dt / self.parts
        graph, self.halo = graph_of(partition), _halo(partition)
        self.is_fixed = model.pair_force is None and not model.changes_in_time
        """Whether the hop rates are the same in every step."""
        self.groups: list[Movers] = []
        for k, species in enumerate(self._alike()):
            before = earlier.groups[k] if earlier and k < len(earlier.groups) else None
            fixed = earlier and earlier.is_fixed and self.is_fixed
            fixed = fixed and earlier and (earlier.parts, earlier._time.dt) == (self.parts, time.dt)
            same = fixed and before and before.species == species and self._moves_as(before)
            self.groups.append(before if before and same else self._movers(species, before))
        self._substeps = max((group.substeps for group in self.groups), default=1)
        self.substeps = self.parts * self._substeps
        self._check_steps(self._substeps)
        self.corrects_forces = time.order == 2
        """Whether pair forces are of second order. If not, each internal step freezes them."""
        self._pair = self._own_energy = None
        if model.pair_force is not None:
            self._pair = pair_kernel(model.domain, model.pair_force).on(partition)
            self._crowding, self._warned = Crowding(model), False
            if whole:
                between = self._pair.between(graph.origins, graph.neighbours)
                self._own_energy = between - self._pair.diagonal[graph.origins]
                self._resolve_own_force()

    def _resolve_own_force(self) -> None:
        """An agent that hops twice feels itself where it was. The correction undoes that, if it is
        a small change in the rates and happens seldom enough.
        """
        assert self._own_energy is not None
        energy = float(np.quantile(np.abs(self._own_energy), 0.95))
        moving = [group for group in self.groups if group.hopping.diffusivity]
        if any(energy > _OWN_ENERGY * group.hopping.diffusivity for group in moving):
            self.corrects_forces = False
        for group in moving if self.corrects_forces else ():
            hops = np.median(group.hopping.total) * group.substeps
            needed = hops * energy / group.hopping.diffusivity / _OWN_HOPS
            self._substeps = max(self._substeps, math.ceil(needed))

    def _potential(self, species: int, t: float) -> Floats:
        return np.asarray(self._model.potential_at(species, t), float)[self._partition.order]

    def _alike(self) -> list[list[int]]:
        """The types that move, in groups that share a sigma and a fixed potential."""
        model, groups = self._model, list[list[int]]()
        potentials = [model.potential_at(s, self._time.start) for s in range(len(model.names))]
        for species, (sigma, potential) in enumerate(zip(model.sigmas, potentials, strict=True)):
            if self.is_fixed and not (sigma or np.ptp(potential)):
                continue
            for group in () if model.changes_in_time else groups:
                first = group[0]
                if model.sigmas[first] == sigma and np.array_equal(potentials[first], potential):
                    group.append(species)
                    break
            else:
                groups.append([species])
        return groups

    def _diffusivity(self, species: int) -> float:
        return float(self._model.sigmas[species] ** 2 / 2)

    def _moves_as(self, group: Movers) -> bool:
        first = group.species[0]
        return group.hopping.diffusivity == self._diffusivity(first) and np.array_equal(
            group.potential, self._potential(first, self._time.start)
        )

    def _movers(self, species: list[int], before: Movers | None) -> Movers:
        time, first = self._time, species[0]
        hopping, substeps = Hopping(self._partition, self._diffusivity(first)), 1
        moments = np.linspace(time.start, time.times[-2], 5 if self._model.changes_in_time else 1)
        for t in moments[::-1]:
            hopping.set(self._duration, self._potential(first, t))
            substeps = max(substeps, hopping.substeps(_SLACK if self.parts == 2 else 1.0))
        self._check_steps(substeps)
        if substeps > 1:
            hopping.set(self._duration / substeps, hopping.potential)
        hopping.prepare_solver(self._rtol, self.is_fixed, before.hopping if before else None)
        return Movers(species, hopping, hopping.potential, substeps)

    def _check_steps(self, substeps: int) -> None:
        steps = substeps * self.parts * self._time.steps
        check_limit(
            "steps",
            steps,
            f"Agents cross so many cells that the run takes {steps:.3g} internal steps",
            "Check the units of sigma, the potential and the mesh size",
        )

    def moves(self, counts: Array, index: int, part: int) -> Iterator[Movers]:
        """The internal steps of a part. The caller moves each group's `counts` as it gets it.

        With pair forces the rates belong to one run, so `counts` must hold only one.
        """
        t = self._time.times[index] + (part + 0.5) * self._duration * (self._time.order == 2)
        for group in self.groups if self._model.changes_in_time else ():
            potential = self._potential(group.species[0], t)
            if not np.array_equal(potential, group.potential):
                group.potential = potential
                group.hopping.set(self._duration / group.substeps, potential)
        if self._pair is None:
            for group in self.groups:
                for _ in range(group.substeps):
                    yield group
            return
        substeps, done = self._substeps, 0
        while done < substeps:
            agents = counts[0].sum(axis=0)
            self._partition.complete(agents)
            if done == 0:
                substeps = max(substeps, self._pair_substeps(agents))
                substeps += substeps % 2 * self.corrects_forces
            # Each second internal step leads by as much as the first has lagged.
            ahead = self.corrects_forces and done % 2 == 1
            (energy,) = self._pair.apply(agents[None])
            self._partition.complete(energy)
            for group in self.groups:
                duration = self._duration / substeps
                group.hopping.set(duration, group.potential + energy, self._own_energy, ahead)
                yield group
            done += 1

    def _pair_substeps(self, agents: Array) -> int:
        """Enough internal steps that the forces do not overshoot where agents are densest."""
        rate = self._crowding.rate(agents[self._partition.place]) * (1 + self.corrects_forces)
        needed = math.ceil(self._duration * rate)
        if needed > _MOST_PAIR_SUBSTEPS and not self._warned:
            self._warned = True
            warn(
                f"Agents crowd so densely that the pair forces need {needed} internal steps in a "
                f"step, and get {_MOST_PAIR_SUBSTEPS}. The result may be wrong. Shorten the time "
                "step, or weaken the attraction."
            )
        return min(needed, _MOST_PAIR_SUBSTEPS)
