import numpy as np
import pytest

from tests.support.engines import reference_answers


@pytest.fixture(scope="session")
def expected(shared):
    return reference_answers(shared, "plans")


@pytest.fixture
def rng():
    return np.random.default_rng(0)
