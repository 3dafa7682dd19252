from itertools import pairwise

from fuzzing import examples, mutated, value_or_refusal
from hypothesis import strategies as st

from dkfem import Domain, Rule
from dkfem.model.rules import conserved_sums, reaction
from dkfem.model.scope import Scope

LINE = Domain.interval(0, 1, 0.5)
NAMES = ["S", "e2", "wool sheep", "Çatal", "x-ray"]


@st.composite
def sides(draw, most):
    """One side of a rule, and how many of each type it has."""
    terms, counts = [], [0] * len(NAMES)
    for _ in range(draw(st.integers(0, 2))):
        kind, count = draw(st.integers(0, len(NAMES) - 1)), draw(st.integers(1, most))
        forms = [f"{count} ", f"{count}", f"{count} × ", f"{count}*", *[""] * (count == 1)]
        terms.append(draw(st.sampled_from(forms)) + NAMES[kind])
        counts[kind] += count
    return draw(st.sampled_from(["+", " + "])).join(terms) or draw(st.sampled_from("0∅")), counts


@st.composite
def rules(draw):
    """A rule's text, its number of reactants, and what it adds to each type."""
    (left, before), (right, after) = draw(sides(1)), draw(sides(400))
    if not any(before + after):
        right, after[0] = NAMES[0], 1
    text = left + draw(st.sampled_from(["->", " --> ", " → ", " => "])) + right
    return text, sum(before), [b - a for a, b in zip(before, after, strict=True)]


@examples(60, system=st.lists(rules(), min_size=1, max_size=5))
def test_rules_change_what_they_say_and_keep_the_conserved_sums(system):
    reactions = [
        reaction(Rule(t, 1, 1 if n > 1 else None), NAMES, Scope(LINE)) for t, n, _ in system
    ]
    sums = conserved_sums([r.change(len(NAMES)).tolist() for r in reactions], len(NAMES))
    for found, (*_, change) in zip(reactions, system, strict=True):
        assert found.change(len(NAMES)).tolist() == change
        assert not (sums @ change).any()


@examples(150, text=mutated(rules().map(lambda rule: rule[0]), [*NAMES, "->", "<->", "+ 7 S"]))
def test_any_text_gives_a_reaction_or_a_refusal(text):
    for radius in None, 1:
        value_or_refusal(lambda r: reaction(Rule(text, 1, r), NAMES, Scope(LINE)), radius)


def test_a_sum_with_weights_beyond_whole_numbers_is_left_out():
    names = list("abcdefghiz")
    chain = [Rule(f"{a} -> 999 {b}", 1) for a, b in pairwise(names[:-1])]
    sums = conserved_sums(
        [reaction(rule, names, Scope(LINE)).change(len(names)).tolist() for rule in chain],
        len(names),
    )
    assert sums.tolist() == [[0] * 9 + [1]]
