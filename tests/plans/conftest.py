import json

import numpy as np
import pytest


@pytest.fixture(scope="session")
def expected(shared):
    return json.loads((shared / "reference" / "plans" / "expected.json").read_text())


@pytest.fixture
def rng():
    return np.random.default_rng(0)
