"""For each rule, its reactants listed by cube, and a bound on how fast it fires in each cube.

Agents can be added, removed and drawn at random in constant time. The bounds are the leaves of a
binary tree of sums, from which a cube is drawn in proportion to its bound.
"""

from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from dkfem.methods.particles.agents import Agent
from dkfem.methods.particles.bins import cube
from dkfem.model import Reaction
from dkfem.support.arrays import Array, Floats, Ints, signed
from dkfem.support.jit import compiled, inline

type Plan = Any

ABSENT = -1

# A rule has a roster for each type of reactant, from `first`, which is the actor's, up to `last`.
# The rest is set for each step: its chance, its `bins.Cubes`, and where its leaves begin.
_WHOLE = ("first", "last", "row", "layer", "mask", "sides", "leaves")
PLAN = np.dtype(
    [("chance", "f8"), ("scale", "f8"), *((n, "i8") for n in _WHOLE), ("around", "i8", 27)]
)
# One roster's agents in one cube are `size` members from `start`, with `room` for more.
# `near` counts those in the adjacent cubes too.
BAG = np.dtype([("start", "i4"), ("size", "i4"), ("room", "i4"), ("near", "i4")])


class Rosters(NamedTuple):
    """Work space for one run at a time."""

    plans: Array
    roster_of: Ints
    """By (rule, type), or ABSENT."""
    picks: Ints
    """By roster, how many triggers are drawn from it."""
    bags: Array
    members: Ints
    """The last entry says how many of the others are in use."""
    slots: Ints
    """By (rule, agent), its place in its bag."""
    tree: Floats
    failures: Ints


def bytes_each(rules: Sequence[Reaction]) -> int:
    """The memory that the rosters take for each agent."""
    return sum(40 + BAG.itemsize * len({rule.actor, *rule.triggers}) for rule in rules)


def allocate_rosters(
    rules: Sequence[Reaction], sources: int, species: int, capacity: int
) -> Rosters:
    """For runs of up to `capacity` agents."""
    plans, roster_of = np.zeros(len(rules), PLAN), np.full((len(rules), species), ABSENT)
    picks: list[int] = []
    for plan, of_type, rule in zip(plans, roster_of, rules, strict=True):
        plan["first"] = len(picks)
        for kind in dict.fromkeys([rule.actor, *rule.triggers]):
            of_type[kind] = len(picks)
            picks.append(Counter(rule.triggers)[kind])
        plan["last"] = len(picks)
    cubes = max(128, capacity)  # the most that `bins.lay_grid` makes for a quarter of the agents
    return Rosters(
        plans,
        roster_of,
        np.array(picks, np.int64),
        np.empty((len(picks), cubes), BAG),
        np.empty(min(4 * len(rules) * capacity + 1024, 2**31 - 1), np.int32),
        np.empty((len(rules), capacity), np.int32),
        np.empty(2 * (len(rules) * cubes + sources)),
        np.empty(len(rules) * cubes + sources, np.int32),
    )


@inline
def beside(plan: Plan, key: int, side: int) -> np.uint64:
    """One of the `plan.sides` cubes around a cube, which is itself among them."""
    return np.uint64((key + plan.around[np.uint64(side)]) & plan.mask)


@inline
def bound(plan: Plan, picks: Ints, bags: Any, key: int) -> float:
    """The events that a cube expects in a step, were all triggers around it in range."""
    rate = plan.chance * bags[np.uint64(plan.first), np.uint64(key)].size
    for roster in range(plan.first, plan.last):
        for _ in range(picks[np.uint64(roster)]):
            rate *= bags[np.uint64(roster), np.uint64(key)].near
    return rate


@inline
def set_leaf(tree: Floats, leaf: int, value: float) -> None:
    node = np.uint64(leaf)
    tree[node] = value
    while node > 1:
        value += tree[node ^ np.uint64(1)]
        node >>= np.uint64(1)
        tree[node] = value


@inline
def find_leaf(tree: Floats, leaves: int, u: float) -> int:
    """The one that a uniform number picks. The tree has so many, from that index on."""
    node, left = np.uint64(1), u * tree[1]
    while node < leaves:
        node *= np.uint64(2)
        right = (left >= tree[node]) & (tree[node + np.uint64(1)] > 0.0)
        left -= tree[node] * right
        node += np.uint64(right)
    return signed(node)


@compiled
def enrol_all(rosters: Rosters, r: int, agents: Array, keys: Ints) -> None:
    """Fill the rosters of a rule whose plan is laid, and its leaves."""
    plans, roster_of, picks, bags, members, slots, tree, _ = rosters
    plan, of_type, slot = plans[r], roster_of[r], slots[r]
    cubes, used = plan.mask + 1, members[-1]
    for roster in range(plan.first, plan.last):
        for bag in bags[roster, :cubes]:
            bag.size = bag.near = 0
    for i in range(len(agents)):
        if of_type[agents[i].kind] != ABSENT:
            keys[i] = cube(plan, agents[i])
            bag = bags[np.uint64(of_type[agents[i].kind]), keys[i]]
            slot[i] = bag.size
            bag.size += 1
    for roster in range(plan.first, plan.last):
        row = bags[roster, :cubes]
        for key in range(cubes):
            row[key].start, row[key].room = used, row[key].size
            used += row[key].size
            for side in range(plan.sides if row[key].size and picks[roster] else 0):
                row[beside(plan, key, side)].near += row[key].size
    for i in range(len(agents)):
        if of_type[agents[i].kind] != ABSENT:
            bag = bags[np.uint64(of_type[agents[i].kind]), keys[i]]
            members[np.uint64(bag.start + slot[i])] = i
    members[-1] = used
    for key in range(cubes):
        tree[np.uint64(plan.leaves + key)] = bound(plan, picks, bags, key)


@inline
def enrol(rosters: Rosters, agent: Agent, i: int) -> bool:
    """Add agent `i`, and raise the bounds around it. False if the members have no room."""
    plans, roster_of, picks, bags, members, slots, tree, _ = rosters
    for r in range(len(plans)):
        plan, roster = plans[r], roster_of[r, agent.kind]
        if roster == ABSENT:
            continue
        key = cube(plan, agent)
        bag = bags[roster, key]
        if bag.size == bag.room:
            start, bag.room = members[-1], 2 * bag.size + 2
            if start + bag.room >= len(members):
                return False
            for k in range(bag.size):
                members[start + k] = members[bag.start + k]
            bag.start, members[-1] = start, start + bag.room
        members[bag.start + bag.size], slots[r, i] = i, bag.size
        bag.size += 1
        for side in range(plan.sides if picks[roster] else 1):
            other = signed(beside(plan, key, side))
            bags[roster, other].near += 1
            rate = bound(plan, picks, bags, other)
            if rate > tree[plan.leaves + other]:
                set_leaf(tree, plan.leaves + other, rate)
    return True


@inline
def strike(rosters: Rosters, agent: Agent, i: int) -> None:
    """Remove agent `i`. The bounds stay as high as they were, until a draw finds them so."""
    plans, roster_of, picks, bags, members, slots, _, _ = rosters
    for r in range(len(plans)):
        plan, roster = plans[r], roster_of[r, agent.kind]
        if roster == ABSENT:
            continue
        key = cube(plan, agent)
        bag = bags[roster, key]
        bag.size -= 1
        last = members[bag.start + slots[r, i]] = members[bag.start + bag.size]
        slots[r, last] = slots[r, i]
        for side in range(plan.sides if picks[roster] else 1):
            bags[roster, beside(plan, key, side)].near -= 1
