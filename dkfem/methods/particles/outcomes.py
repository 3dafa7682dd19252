"""What follows the paper's firing: partners are claimed, types change, agents come and go."""

from dkfem.methods.particles.agents import DEAD, RULES, Crowd, Scratch, bury
from dkfem.methods.particles.firing import IDLE, RuleTable, fire
from dkfem.methods.particles.terrain import Terrain
from dkfem.support.arrays import Array, signed
from dkfem.support.jit import compiled
from dkfem.support.random import State, stream, uniform

_TAKEN = -2


@compiled
def _claim_partners(s: State, table: Array, scratch: Scratch, events: int) -> int:
    """Void the events whose partner is busy, in random order. Gives the births that remain."""
    fired, partner, listed = scratch.fired, scratch.partner, scratch.events
    births = 0
    for j in range(events):
        s, u = uniform(s)
        pick = j + int(u * (events - j))
        listed[j], listed[pick] = listed[pick], listed[j]
        i = listed[j]
        rule = table[fired[i]]
        if rule.changes_partner:
            if fired[partner[i]] != IDLE:
                fired[i] = IDLE
                continue
            fired[partner[i]] = _TAKEN
        births += rule.born
    return births


@compiled
def _carry_out(rules: RuleTable, agents: Array, size: int, scratch: Scratch, events: int) -> int:
    """Change the first `size` of `agents` as the events say, and give their new number."""
    table, born = rules.table, rules.born
    fired, partner, listed = scratch.fired, scratch.partner, scratch.events
    for j in range(events):
        i = listed[j]
        if fired[i] < 0:
            continue
        rule = table[fired[i]]
        for b in range(rule.born):
            agents[size] = agents[i]
            agents[size].kind = born[fired[i], b]
            size += 1
        agents[i].kind = rule.becomes if rule.becomes >= 0 else DEAD
        if rule.changes_partner:
            agents[partner[i]].kind = rule.partner_becomes if rule.partner_becomes >= 0 else DEAD
    return bury(agents[:size])


@compiled
def react(
    crowd: Crowd,
    scratch: Scratch,
    first: int,
    terrain: Terrain,
    rules: RuleTable,
    seed: int,
    step: int,
) -> tuple[int, int]:
    """Apply the rules to the runs of the batch from `first` on.

    Gives (0, 0) when done. A run whose births don't fit is left as it was, and its place in the
    batch and the room it needs are given.
    """
    for k in range(first, len(crowd.runs)):
        s, size, events = stream(seed, crowd.runs[k], step, RULES), crowd.sizes[k], signed(0)
        scratch.fired[:size] = IDLE
        for r in range(len(rules.table)):
            s, events = fire(s, terrain, rules, r, crowd.agents[k, :size], scratch, events)
        if events:
            needed = size + _claim_partners(s, rules.table, scratch, events)
            if needed > crowd.agents.shape[1]:
                return k, needed
            crowd.sizes[k] = _carry_out(rules, crowd.agents[k], size, scratch, events)
    return 0, 0
