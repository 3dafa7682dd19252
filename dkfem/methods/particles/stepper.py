"""The stepper: sources, rules and motion, for a batch of runs."""

from collections.abc import Callable, Mapping, Sequence
from typing import ClassVar, Self

import numpy as np
from mpi4py import MPI

from dkfem.methods.crowding import Crowding
from dkfem.methods.particles.agents import AGENT, Crowd, allocate_scratch, room_for
from dkfem.methods.particles.bins import tidy
from dkfem.methods.particles.doors import doors, longest_moves
from dkfem.methods.particles.firing import tabulate_rules
from dkfem.methods.particles.forces import pair_push, tabulate_push
from dkfem.methods.particles.gillespie import ENDLESS, react_in_time
from dkfem.methods.particles.motion import MOST_PARTS, Strides, downhill, find_corners, move
from dkfem.methods.particles.outcomes import react
from dkfem.methods.particles.rosters import allocate_rosters, bytes_each
from dkfem.methods.particles.sources import release, tabulate_sources
from dkfem.methods.particles.terrain import cell_order, survey
from dkfem.model import Model
from dkfem.model.scales.steps import particle_parts
from dkfem.support.arrays import Array, Floats, Ints
from dkfem.support.errors import DkfemError, show_point, warn
from dkfem.support.random import generator

_FIELDS = ("x", "y", "z", "cell", "kind", "corner")
_TIDY_EVERY = 32
_UNSTABLE = 2.5  # rate × step; the limit of 2, with room for the noise in the densest spot
_TOO_NARROW = 3.0  # a move over the longest safe one, at which agents pass 3% too slowly
_LONGEST_STEP = 100  # in diameters of the domain, each of which has to be walked


class Particles:
    """dXᵢ = −(∇V + ∇Uᵢ) dt + σ dBᵢ for every agent, with type changes by the rules.

    Moves are Euler–Maruyama's. The paper's step has the rules and then a move. Otherwise a step is
    cut into as many rounds as its accuracy needs, each with moves before and after the rules, which
    then fire in continuous time. The methods are those of `protocol.Stepper`.
    """

    splits: ClassVar[bool] = False
    stochastic: ClassVar[bool] = True

    def __init__(
        self, model: Model, seed: int, comm: MPI.Intracomm, earlier: Self | None = None
    ) -> None:
        assert model.time is not None and comm.size == 1
        domain, time, species = model.domain, model.time, len(model.names)
        self._model, self.seed, self._times = model, seed, time.times
        self._in_time = time.order == 2
        self._rounds, self._moves = particle_parts(model, time) if self._in_time else (1, 1)
        self._round, self._dt = time.dt / self._rounds, time.dt / self._rounds / self._moves
        """How long the rules act at a time, and how long a move takes."""
        active = [r for r in model.reactions if r.rate > 0]
        self._acting = [r for r in active if r.actor >= 0]
        self._rules = tabulate_rules(self._acting, self._round)
        self._tables = 1 if self._in_time else self._rules.triggers.shape[1]
        self._work = 20 * self._tables + self._in_time * bytes_each(self._acting)
        self._population = model.population
        room_for(self._population, 1, self._work, "The model starts with", "Use")

        sources = [r for r in active if r.actor < 0]
        self._sources = tabulate_sources(sources, domain, species, self._round)
        pair = model.pair_force
        self._pair = pair and (
            tabulate_push(pair.energy, pair.cutoff, self._dt),
            float(pair.cutoff),
        )
        self._crowding = Crowding(model) if pair else None
        self._warned = False
        self._origin = domain.points.min(axis=0)
        self._terrain = survey(domain)
        self._cell_order, self._cell_rank = cell_order(domain)
        self._doors = self._doors_to_mind()
        self._motion = self._motion_at(self._times[0])

        self.nodes: Ints = np.arange(len(domain.points))
        # A batch shares the cost of a call from Python, as long as it stays in the cache.
        most = 16 if any(r.born for r in active) else 256
        work = self._population + species * len(self.nodes) // 8
        self.batch = int(np.clip(30_000 // max(work, 1), 1, most))

    def start(self, runs: Sequence[int]) -> None:
        domain = self._model.domain
        self._allocate(runs, np.full(len(runs), self._population))
        for run, agents in zip(runs, self._crowd.agents, strict=True):
            rng, first = generator(self.seed, run, -1, 0), 0
            for kind, start in enumerate(self._model.starts):
                points, cells = start.sample(rng)
                group = agents[first : first + len(cells)]
                group["cell"], group["kind"] = self._cell_rank[cells], kind
                for axis in range(domain.dimension):
                    group[_FIELDS[axis]] = points[:, axis] - self._origin[axis]
                first += len(cells)
            find_corners(self._terrain, agents[:first])
        self._count()

    def step(self, index: int) -> None:
        for turn in range(index * self._rounds, (index + 1) * self._rounds):
            for count in range(turn * self._moves, (turn + 1) * self._moves):
                if count % _TIDY_EVERY == 0:
                    tidy(self._crowd, self._scratch, self._terrain.extent, self._terrain.dimension)
                if count == turn * self._moves + self._moves // 2:
                    self._react(turn)
                done = count - index * self._rounds * self._moves
                self._move(count, self._times[index] + (done + 0.5) * self._dt * self._in_time)

    def _react(self, turn: int) -> None:
        terrain, rules, seed = self._terrain, self._rules, self.seed
        if not self._in_time:
            self._release(turn, 0)
            if self._acting:
                self._with_room(
                    lambda k: react(self._crowd, self._scratch, k, terrain, rules, seed, turn)
                )
            self._release(turn, 1)
        elif self._model.has_rules:
            setting = terrain, rules, self._sources, seed, turn
            self._with_room(
                lambda k: react_in_time(self._crowd, self._scratch, self._rosters, k, *setting)
            )

    def _move(self, count: int, time: float) -> None:
        crowd, terrain = self._crowd, self._terrain
        if self._model.changes_in_time:
            self._motion = self._motion_at(time)
        if self._pair:
            self._check_push(pair_push(crowd, self._scratch, terrain, *self._pair, self._push))
        move(crowd, terrain, self._motion, self._push, self.seed, count, self._counts)
        if count % _TIDY_EVERY == _TIDY_EVERY - 1:
            self._check_crowding()

    def counts(self) -> Array:
        return self._counts

    def positions(self, run: int) -> tuple[Floats, Ints]:
        """The coordinates and types of the agents in the batch's `run`-th run, in no set order."""
        agents = self._agents(run)
        points = np.column_stack([agents[axis] for axis in _FIELDS[: len(self._origin)]])
        return points + self._origin, agents["kind"].astype(np.int32)

    def state(self) -> dict[str, Array]:
        runs = [self._agents(k) for k in range(len(self._crowd.runs))]
        state = {name: np.concatenate([agents[name] for agents in runs]) for name in _FIELDS}
        return {**state, "cell": self._cell_order[state["cell"]], "sizes": self._crowd.sizes.copy()}

    def restore(self, runs: Sequence[int], state: Mapping[str, Array]) -> None:
        self._allocate(runs, state["sizes"])
        state = {**state, "cell": self._cell_rank[state["cell"]]}
        for name in _FIELDS:
            for k, values in enumerate(np.split(state[name], np.cumsum(state["sizes"])[:-1])):
                self._agents(k)[name] = values
        self._count()

    def _agents(self, k: int) -> Array:
        return self._crowd.agents[k, : self._crowd.sizes[k]]

    def _allocate(self, runs: Sequence[int], sizes: Ints) -> None:
        room_for(int(max(sizes)), len(runs), self._work, "A run has", "Use")
        self._resize(np.array(runs, np.int64), np.array(sizes, np.int64), int(max(sizes)))
        self._counts = np.zeros((len(runs), len(self._model.names), len(self.nodes)), np.int64)

    def _resize(self, runs: Ints, sizes: Ints, capacity: int) -> None:
        self._crowd = Crowd(np.zeros((len(runs), capacity), AGENT), sizes, runs)
        self._scratch = allocate_scratch(capacity, self._tables)
        if self._in_time:
            numbers = len(self._sources.born), len(self._model.names)
            self._rosters = allocate_rosters(self._acting, *numbers, self._round, capacity)
        self._push = np.empty((len(runs), capacity if self._pair else 0, 3))

    def _count(self) -> None:
        for k, counts in enumerate(self._counts):
            agents = self._agents(k)
            nodes = self._terrain.corners[agents["cell"], agents["corner"]]
            np.add.at(counts, (agents["kind"], nodes), 1)

    def _with_room(self, attempt: Callable[[int], tuple[int, int]]) -> None:
        """Call code that adds agents, and again from where it stopped if it ran out of room."""
        first, needed = attempt(0)
        while needed:
            if needed == ENDLESS:
                raise DkfemError(
                    "The rules fire more than a hundred million times in one step, and 'particles' "
                    "takes every event in turn. Check the units of the rates."
                )
            old, sizes, runs = self._crowd
            most = room_for(
                needed,
                len(runs),
                self._work,
                "Runaway growth: the population has reached",
                "Check the rates of births and sources, or use",
            )
            self._resize(runs, sizes, min(needed + needed // 2, most))
            self._crowd.agents[:, : old.shape[1]] = old
            first, needed = attempt(first)

    def _release(self, index: int, half: int) -> None:
        if len(self._sources.born):
            self._with_room(
                lambda k: release(self._crowd, k, self._sources, self.seed, index, half)
            )

    def _doors_to_mind(self) -> Floats:
        """The longest safe moves, if some are to be cut short. Warns of any that can't be."""
        spread = float(np.max(self._model.sigmas)) * np.sqrt(self._dt)
        corners, safe = doors(self._model.domain)
        ratio = spread / safe.min(initial=np.inf)
        excess = ratio / _TOO_NARROW / (np.sqrt(MOST_PARTS) if self._in_time else 1)
        if excess > 1:
            step = self._dt * self._rounds * self._moves / excess**2
            warn(
                "Particles will pass too slowly through narrow gaps, such as that near "
                f"{show_point(corners[0])}, as a move is too long for them. If those matter, use "
                f"a step of {step:.2g} or less{'' if self._in_time else ', or order = 2'}."
            )
        careful = self._in_time and ratio > 1
        return longest_moves(self._model.domain) if careful else np.empty(0, np.float32)

    def _motion_at(self, time: float) -> Strides:
        model, terrain = self._model, self._terrain
        spread = np.asarray(model.sigmas, float) * np.sqrt(self._dt)
        potentials = [model.potential_at(s, time) for s in range(len(spread))]
        # Types that share a landscape are handed one and the same array.
        distinct = {id(potential): potential for potential in potentials}
        landscape = len(terrain.frames) * np.array(
            [list(distinct).index(id(v)) for v in potentials]
        )
        drift = np.empty((len(distinct), len(terrain.frames), terrain.dimension))
        steepest = max(
            downhill(terrain, np.array(potential, float), float(self._dt), out)
            for potential, out in zip(distinct.values(), drift, strict=True)
        )
        longest, diameter = max(steepest, spread.max()), np.linalg.norm(terrain.extent)
        if not longest <= _LONGEST_STEP * diameter:
            raise DkfemError(
                f"In one step an agent would move {longest:.3g}, but the domain is only "
                f"{diameter:.3g} across. Check the units of sigma and of the potential, or "
                "shorten the time step."
            )
        rows = drift.reshape(-1, terrain.dimension)
        return Strides(spread, rows if steepest > 0 else rows[:0], landscape, self._doors)

    def _check_crowding(self) -> None:
        if self._crowding is None or self._warned:
            return
        rate = self._crowding.rate(self._counts[0].sum(axis=0))
        if rate * self._dt > _UNSTABLE:
            self._warned = True
            warn(
                f"Agents crowd so densely that the pair forces overshoot in a step of "
                f"{self._dt:g}. Shorten the time step to {1 / rate:.2g} or less."
            )

    def _check_push(self, shortened: int) -> None:
        if shortened > 0.01 * self._crowd.sizes.sum() and not self._warned:
            self._warned = True
            warn(
                f"The pair force would move {shortened / self._crowd.sizes.sum():.0%} of agents "
                "further than its cut-off in one step, and was capped there. Shorten the time "
                "step, or soften the pair potential."
            )
