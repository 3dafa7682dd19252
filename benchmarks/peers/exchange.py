"""How a contestant in another process takes its turns. Runs on Python 3.10 and later."""

import json
import sys

MARK = "TRIAL "


def case():
    """The problem, from the JSON file named on the command line."""
    with open(sys.argv[1], encoding="utf-8") as file:
        return json.load(file)


def reply(answer):
    print(f"\n{MARK}{json.dumps(answer)}", flush=True)


def serve(trial):
    """Run one trial for each line of input, and report the dictionary that it returns."""
    while sys.stdin.readline():
        reply(trial())
