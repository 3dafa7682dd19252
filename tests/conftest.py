import random
import secrets

import pytest


@pytest.fixture(autouse=True)
def repeatable_fresh_seeds(monkeypatch):
    """A job without a seed gets a new one each time, but the same ones whenever the tests run."""
    monkeypatch.setattr(secrets, "randbits", random.Random(0).getrandbits)
