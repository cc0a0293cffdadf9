import pytest

from tests.support.engines import reference_answers


@pytest.fixture(scope="session")
def reference(shared):
    return reference_answers(shared, "coupons")


@pytest.fixture(scope="session")
def ketchup_file(shared):
    return shared / "data" / "ketchup" / "purchases.csv"
