"""Which agents fire which rule in the paper's step, without listing their neighbours.

Each agent has one exponential clock for each rule, at rate λᵢʳ. The first to ring within the step
fires. That is the paper's law: probability 1 − exp(−ΛᵢΔt), and rule r with share λᵢʳ/Λᵢ.

A clock is run by thinning. Every tuple of triggers in the cubes around the agent is a candidate,
at the rule's full rate, and a candidate counts if it is distinct agents within the radius. When
candidates have failed so often that counting the neighbours is cheaper, the clock, which has no
memory, goes on at the counted rate.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dkfem.methods.particles.agents import Scratch, distance_squared, position
from dkfem.methods.particles.bins import Cubes, cube, fill_bins, lay_grid, span
from dkfem.methods.particles.terrain import Terrain, barycentric
from dkfem.model import Reaction
from dkfem.support.arrays import Array, Floats, Ints, signed
from dkfem.support.jit import compiled, inline
from dkfem.support.random import State, exponential, uniform

IDLE = -1
COUNTED_PER_TRY = 8  # neighbours that can be counted for the price of one candidate

RULE = np.dtype(
    [
        ("chance", "f8"),  # rate · Δt
        ("radius", "f8"),
        ("actor", "i8"),
        ("becomes", "i8"),
        ("partner_becomes", "i8"),
        ("changes_partner", "i8"),
        ("triggers", "i8"),
        ("born", "i8"),
        ("field", "i8"),  # a row of `fields`, or -1
        ("each", "i8"),  # a row of `each`, or -1
    ]
)


class RuleTable(NamedTuple):
    """The rules that have an actor. `table` says how much of each row of types is used."""

    table: Array
    triggers: Ints
    born: Ints
    fields: Floats
    each: Floats
    """For the rules that sense densities, the rate of each agent over the highest."""


def tabulate_rules(reactions: Sequence[Reaction], dt: float) -> RuleTable:
    """The arrays that the compiled code reads."""
    table = np.zeros(len(reactions), RULE)
    triggers = np.zeros((len(table), max([1, *(len(r.triggers) for r in reactions)])), np.int64)
    born = np.zeros((len(table), max([1, *(len(r.born) for r in reactions)])), np.int64)
    fields: list[Floats] = []
    for k, r in enumerate(reactions):
        triggers[k, : len(r.triggers)], born[k, : len(r.born)] = r.triggers, r.born
        table[k] = (
            r.rate * dt,
            r.radius if r.triggers else 0.0,
            r.actor,
            r.becomes,
            r.partner_becomes,
            r.changes_partner,
            len(r.triggers),
            len(r.born),
            -1 if r.rate_field is None else len(fields),
            sum(bool(other.senses) for other in reactions[:k]) if r.senses else -1,
        )
        if r.rate_field is not None:
            fields.append(r.rate_field)
    return RuleTable(table, triggers, born, np.array(fields, float, ndmin=2), np.empty((0, 0)))


@inline
def local_share(terrain: Terrain, rules: RuleTable, r: int, agents: Array, i: int) -> float:
    """A rule's rate for an agent, over its highest."""
    fields, field, agent = rules.fields, rules.table[r].field, agents[i]
    if rules.table[r].each >= 0:
        return rules.each[rules.table[r].each, i]
    if field < 0:
        return 1.0
    w, share = barycentric(terrain.frames, terrain.dimension, agent.cell, position(agent)), 0.0
    for k in range(terrain.dimension + 1):
        share += max(w[k], 0.0) * fields[field, terrain.corners[agent.cell, k]]
    return share


@compiled
def _select(agents: Array, kind: int, chosen: Ints) -> int:
    """List the agents of one type, and give their number."""
    count = 0
    for i in range(len(agents)):
        chosen[np.uint64(count)] = i
        count += agents[i].kind == kind
    return count


@inline
def _candidates(grid: Cubes, starts: Ints, table: int, key: int) -> int:
    """How many agents of a table are in the cubes around `key`."""
    count = 0
    for j in range(grid.rows):
        low, high = span(grid, starts, table, key, j)
        count += high - low
    return count


@inline
def _member(grid: Cubes, starts: Ints, members: Ints, table: int, slot: int) -> int:
    total = signed(starts[table, grid.mask + 1])
    return signed(members[table, np.uint64(slot - total * (slot >= total))])


@inline
def _draw_candidate(
    grid: Cubes, starts: Ints, members: Ints, table: int, key: int, u: float
) -> int:
    """The candidate around `key` that a uniform number picks."""
    rank, slot = int(u * _candidates(grid, starts, table, key)), 0
    for j in range(grid.rows):
        low, high = span(grid, starts, table, key, j)
        slot += (low + rank - slot) * (rank >= 0)
        rank -= high - low
    return _member(grid, starts, members, table, slot)


@compiled
def _list_neighbours(
    grid: Cubes,
    agents: Array,
    starts: Ints,
    members: Ints,
    t: int,
    actor: int,
    radius: float,
    found: Ints,
) -> int:
    """List the other agents of table `t` within `radius` of the actor, and give their number."""
    key, p = cube(grid, agents[actor]), position(agents[actor])
    count = 0
    for j in range(grid.rows):
        low, high = span(grid, starts, t, key, j)
        for slot in range(low, high):
            other = found[count] = _member(grid, starts, members, t, slot)
            count += (distance_squared(p, position(agents[other])) <= radius**2) & (other != actor)
    return count


@compiled
def fire(
    s: State,
    terrain: Terrain,
    rules: RuleTable,
    r: int,
    agents: Array,
    scratch: Scratch,
    events: int,
) -> tuple[State, int]:
    """Run every agent's clock for rule `r`.

    Where it rings before those of earlier rules, it is noted in `scratch.fired`, `.when` (as a
    share of the step) and `.partner`. `scratch.events` lists the agents that have fired; its
    length is passed in and given back.
    """
    rule, d = rules.table[r], terrain.dimension
    chance, radius, width = rule.chance, rule.radius, rule.triggers
    kinds = rules.triggers[r, :width]
    chosen, starts, members = scratch.chosen, scratch.starts, scratch.members
    fired, when, partners, listed = scratch.fired, scratch.when, scratch.partner, scratch.events
    drawn, keys = scratch.drawn, scratch.keys

    grid = lay_grid(terrain.extent, d, radius, len(agents))
    for t in range(width):
        count = _select(agents, kinds[t], chosen)
        if count == 0:
            return s, events
        fill_bins(grid, agents, chosen[:count], keys, starts[t], members[t])

    # The candidates of all actors, laid end to end, are one Poisson process.
    s, gap = exponential(s)
    for j in range(_select(agents, rule.actor, chosen)):
        i = chosen[j]
        agent = agents[i]
        key, bound, nearby = cube(grid, agent), chance, 0
        for t in range(width):
            count = _candidates(grid, starts, t, key)
            bound *= count
            nearby += count
        if not gap < bound:
            gap -= bound if bound > 0.0 else 0.0
            continue

        p, local = position(agent), local_share(terrain, rules, r, agents, signed(i))
        time, horizon = gap / bound, 1.0 if fired[i] == IDLE else when[i]
        while time < horizon:
            s, u = uniform(s)
            accepted = u < local
            for t in range(width):
                s, u = uniform(s)
                other = drawn[t] = _draw_candidate(grid, starts, members, t, key, u)
                accepted &= distance_squared(p, position(agents[other])) <= radius**2
                accepted &= other != i
                for earlier in range(t):
                    accepted &= other != drawn[earlier]
            if accepted:
                break
            s, gap = exponential(s)
            nearby -= COUNTED_PER_TRY
            if nearby > 0 or time + gap / bound >= horizon:
                time += gap / bound
                continue
            tuples = 1.0
            for t in range(width):
                count = _list_neighbours(grid, agents, starts, members, t, signed(i), radius, keys)
                s, u = uniform(s)
                drawn[t] = keys[int(u * count)]
                for earlier in range(t):
                    count -= kinds[earlier] == kinds[t]
                tuples *= max(count, 0)
            time += gap / (chance * local * tuples)
            break
        if time < horizon:
            if fired[i] == IDLE:
                listed[events] = i
                events += 1
            fired[i], when[i], partners[i] = r, time, drawn[0]
        s, gap = exponential(s)
    return s, events
