"""The benchmarks' bookkeeping. The timings themselves are for `make bench`."""

import sys

import pytest

from benchmarks.contest import PEERS, Skipped, duel, environment, in_process, race
from benchmarks.table import Row, WrongAnswer, require


def test_contestants_take_turns_and_the_warm_up_does_not_count():
    order = []

    def contestant(name, seconds):
        def trial():
            order.append(name)
            return {"seconds": seconds.pop(0), "turn": len(order)}

        return trial

    answers = race({"a": contestant("a", [0, 2, 3]), "b": contestant("b", [9, 5, 4])}, rounds=2)
    assert order == list("ababab")
    assert answers == {"a": {"seconds": 2, "turn": 5}, "b": {"seconds": 4, "turn": 6}}


def test_a_duel_finds_the_ratio_while_the_machines_speed_drifts():
    ours, theirs = iter([99, 2, 8, 4, 30, 6]), iter([1, 0.5, 4, 2, 3, 9])
    first, second = duel(lambda: {"seconds": next(ours)}, lambda: {"seconds": next(theirs)}, 5)
    assert first["seconds"] / second["seconds"] == 2


def test_a_peer_answers_through_its_own_chatter():
    code = (
        f"import sys; sys.path.insert(0, {str(PEERS)!r}); import exchange; "
        "exchange.serve(lambda: print('chatter', end='') or exchange.case())"
    )
    with in_process([sys.executable, "-c", code], {"x": 1}) as trial:
        assert [trial(), trial()] == [{"x": 1}, {"x": 1}]


def test_a_peer_without_its_python_is_skipped():
    with pytest.raises(Skipped, match=r"needs Python 1\.0"):
        environment("peer==1", "peer", "1.0")


def test_misses_and_wrong_answers_show():
    assert "**no**" in str(Row("speed-up", 2.9, least=3))
    assert "yes" in str(Row("cost", 1.4, most=1.5))
    for value in (1.2, float("nan")):
        with pytest.raises(WrongAnswer):
            require("The total", value, 1, 0.1)
