import math
import random

import numpy as np
import pytest

from dkfem import DkfemError
from dkfem.model.expressions import Expression


def value(text, x=3.0):
    return Expression(text, ["x"])({"x": np.array([x])}, 1)[0]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2*x^2", 18),
        ("-x^2", -9),
        ("2^3^2", 512),
        ("2**-1*4", 2),
        ("1 + x^2 + 1", 11),
        ("8/4/2 - 1 - 1", -1),
        ("−x × 2", -6),
        ("2*x² + 10⁻¹", 18.1),
        ("1e3 + .5 + 2.", 1002.5),
        ("1 < x < 2", 0),
        ("1 < x ≤ 3", 1),
        ("5 > 4 > 3", 1),
        ("x > 1 & x < 2 | x == 3", 1),
        ("not x > 5 and x > 1", 1),
        ("(x > 1) + (x > 2)", 2),
        ("-(x > 1)", -1),
        ("where(x > 5, log(-1), 7)", 7),
        ("max(1, x, 2) + min(4, x) + hypot(x, 4)", 11),
        ("cos(pi) + erf(1) + 7 % 4", 2 + math.erf(1)),
        ("x" + " + x" * 2000, 6003),
        ("9**9**9**9", math.inf),
        ("9" * 5000, math.inf),
    ],
    ids=lambda each: str(each)[:20],
)
def test_value(text, expected):
    assert value(text) == pytest.approx(expected)


def test_random_arithmetic_matches_python():
    rng = random.Random(1)

    def formula(depth):
        if depth == 0:
            return rng.choice(["x", "1.5", "2.0", "-x", "x**2", "-0.5**-x"])
        text = f"{formula(depth - 1)} {rng.choice('+-*/')} {formula(rng.randrange(depth))}"
        return f"({text})" if rng.random() < 0.4 else text

    for _ in range(300):
        text = formula(4)
        try:
            expected = eval(text, {"x": 0.7})
        except ZeroDivisionError:
            continue
        assert value(text.replace("**", "^"), 0.7) == pytest.approx(expected, abs=1e-9), text


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("__import__('os')", "not a known function"),
        ("open('a')", "not a known function"),
        ("x.real", "no attributes"),
        ("np.exp(x)", "no attributes"),
        ("x[0]", "no indexing"),
        ("lambda: 1", "no meaning"),
        ("1 if x else 2", "where"),
        ("2x", "operator"),
        ("0,5*x", "point"),
        ("exp(0,5)", "point"),
        ("sqr(x)", "Did you mean 'sqrt'"),
        ("(x", "brackets"),
        ("", "ends too soon"),
        ("(" * 4000 + "x" + ")" * 4000, "nested"),
        ("-" * 9000 + "x", "nested"),
        ("x^" * 4000 + "x", "nested"),
        ("x<" * 4000 + "x", "chains"),
        ("x+" * 6000 + "x", "DKFEM_MAX_EXPRESSION_LENGTH"),
    ],
    ids=lambda each: each[:20],
)
def test_refusal(text, message):
    with pytest.raises(DkfemError, match=message):
        value(text)


def test_random_text_gives_a_value_or_a_message():
    rng = random.Random(2)
    words = [*"x1()+-*/^<>=,.&|~[]'\\ ²é", "**", "not ", " and ", "where(", "max(", "exp", "1e"]
    evaluated = 0
    for _ in range(5000):
        try:
            value("".join(rng.choices(words, k=rng.randrange(7))))
            evaluated += 1
        except DkfemError:
            pass
    assert evaluated > 50


def test_long_arrays_are_evaluated_whole():
    x = np.arange(50_001.0)
    assert np.array_equal(Expression("2*x + t", "xt")({"x": x, "t": 1.0}, len(x)), 2 * x + 1)
