import json

import pytest


@pytest.fixture(scope="session")
def reference(shared):
    return json.loads((shared / "reference" / "coupons" / "expected.json").read_text())


@pytest.fixture(scope="session")
def ketchup_file(shared):
    return shared / "data" / "ketchup" / "purchases.csv"
