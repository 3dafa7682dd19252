"""Property tests: a few fixed examples in the suite, and many more under `make fuzz`."""

import os
import warnings

from hypothesis import HealthCheck, given, seed, settings
from hypothesis import strategies as st

from dkfem import DkfemError, DkfemWarning

SEED = os.environ.get("FUZZ_SEED")
LONGER = 80
AWKWARD = [
    *"\"'\\\n\t\r\0 ,;|#=.+-*/^()[]{}<>_%:°−²½٣１µß\u00a0\u200b\u0301\ufeff\x85",
    "\U0001f411",
]
AWKWARD += ["0", "-0", "1e999", "1e-320", "1e149", "9" * 30, "9" * 5000, "nan", "inf", "(" * 2000]


def examples(count, **strategies):
    """Run a test on this many examples. Only the long run, which is not in CI, has a deadline."""

    def decorate(test):
        chosen = settings(
            max_examples=count * LONGER if SEED else count,
            deadline=5000 if SEED else None,
            database=None,
            suppress_health_check=list(HealthCheck),
        )
        return seed(int(SEED or 0))(chosen(given(**strategies)(test)))

    return decorate


@st.composite
def mutated(draw, texts, words=()):
    """A valid text with up to three pieces cut, repeated or replaced."""
    text = draw(texts)
    pieces = st.sampled_from([*words, *AWKWARD, ""]) | st.text(max_size=3)
    for _ in range(draw(st.integers(0, 3))):
        start = draw(st.sampled_from(range(len(text) + 1)))
        end = start + draw(st.integers(0, 6))
        text = text[:start] + draw(pieces | st.just(2 * text[start:end])) + text[end:]
    return text


def value_or_refusal(function, *arguments, **keywords):
    """The function's value, or None after a `DkfemError`. Other errors and warnings are raised."""
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", DkfemWarning)
        try:
            return function(*arguments, **keywords)
        except DkfemError as error:
            assert str(error)
            return None
