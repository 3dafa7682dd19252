import numpy as np
from fuzzing import examples, mutated, value_or_refusal
from hypothesis import strategies as st

from dkfem.model.expressions import Expression

VALUES = {"x": np.array([-2.5, 0, 0.3, 7]), "y": np.array([1, 0, -4, 0.5])}
ATOM, SIGN = 9, 7
# Spelling: (precedence, function)
BINARY = {
    "or": (1, np.logical_or), "|": (1, np.logical_or), "and": (2, np.logical_and),
    "<": (4, np.less), "≥": (4, np.greater_equal), "==": (4, np.equal), "!=": (4, np.not_equal),
    "+": (5, np.add), "-": (5, np.subtract), "−": (5, np.subtract), "*": (6, np.multiply),
    "/": (6, np.divide), "%": (6, np.mod), "^": (8, np.power), "**": (8, np.power),
}  # fmt: skip
UNARY = {"not ": (3, np.logical_not), "-": (SIGN, np.negative)}
CALLS = {
    "sin": (1, np.sin), "ln": (1, np.log), "atan": (1, np.arctan), "abs": (1, np.abs),
    "atan2": (2, np.arctan2), "where": (3, np.where), "clip": (3, np.clip),
    "max": (3, lambda *values: np.max(values, axis=0)),
}  # fmt: skip


def node(text, level, function, *operands):
    """A tree as its text, the precedence of its root, and its value."""
    with np.errstate(all="ignore"):
        return text, level, function(*(each[2] for each in operands)).astype(float)


def bracketed(tree, level):
    return tree[0] if tree[1] >= level else f"({tree[0]})"


def binary(sign, left, right):
    level, function = BINARY[sign]
    # Powers group to the right, comparisons not at all, and the others to the left.
    sides = bracketed(left, level + (level in (4, 8))), bracketed(right, level + (level != 8))
    return node(f" {sign} ".join(sides), level, function, left, right)


def unary(sign, operand):
    level, function = UNARY[sign]
    return node(sign + bracketed(operand, level), level, function, operand)


def call(name, *operands):
    count, function = CALLS[name]
    text = f"{name}({', '.join(each[0] for each in operands[:count])})"
    return node(text, ATOM, function, *operands[:count])


TREES = st.recursive(
    st.sampled_from([(name, ATOM, value) for name, value in VALUES.items()])
    | st.sampled_from(["0", "2", "3.", ".5", "1e-3", "7E2"]).map(
        lambda text: (text, ATOM, np.full(4, float(text)))
    ),
    lambda trees: st.one_of(
        st.builds(binary, st.sampled_from(list(BINARY)), trees, trees),
        st.builds(unary, st.sampled_from(list(UNARY)), trees),
        st.builds(call, st.sampled_from(list(CALLS)), trees, trees, trees),
    ),
    max_leaves=12,
)


@examples(100, tree=TREES)
def test_a_tree_has_the_value_that_numpy_gives(tree):
    text, _, value = tree
    np.testing.assert_allclose(Expression(text, VALUES)(VALUES, 4), value, rtol=1e-6, atol=1e-9)


@examples(100, text=mutated(TREES.map(lambda tree: tree[0]), [*BINARY, *CALLS, "pi", "if"]))
def test_any_text_gives_values_or_a_refusal(text):
    value_or_refusal(lambda: Expression(text, VALUES)(VALUES, 4))
