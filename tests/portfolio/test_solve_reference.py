"""The reference cases, at default settings and the stated tolerances."""

import json

import pytest

from tests.portfolio.solve_support import policy, solve
from tests.support.engines import statuses, table

METHODS = ("policy_iteration", "value_iteration")


@pytest.fixture(scope="module")
def cases(shared):
    return {
        case["name"]: case for case in json.loads((shared / "reference/portfolio/expected.json").read_text())
    }


def solved(outlay, case, **settings):
    scenario = solve(outlay, case["parameters"], case["settings"] | settings)
    assert statuses(scenario)["convergence"] == statuses(scenario)["grid"] == "pass"
    return scenario


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", ["linear_response", "log_response", "binding_budget"])
def test_closed_forms(outlay, cases, name, method):
    scenario, expected = solved(outlay, cases[name], method=method), cases[name]["expected"]
    result = scenario["result"]

    # Far inside the stated 0.2%, 1% and 2%: the decomposition is exact here.
    assert result["total_value"] == pytest.approx(expected["total_value"], rel=1e-6)
    assert result["mass"] == pytest.approx(expected["mass"], rel=1e-4)
    assert result["shadow_price"] == pytest.approx(expected.get("shadow_price", 0), rel=1e-4)
    assert dict(table(outlay, scenario)["customer", "effort"].rows()) == pytest.approx(
        expected["effort"], rel=1e-4
    )
    assert result["criterion_1"] < 1e-6
    assert result["criterion_2"] < 1e-6
    assert result["mean_functions"]["mass"] == pytest.approx(
        [expected["mass"]] * len(result["mean_functions"]["mass"]), rel=1e-4
    )


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", ["state_dependent_response", "churn_and_capped_effort"])
def test_policies_that_depend_on_the_state(outlay, cases, name, method):
    scenario = solved(outlay, cases[name], method=method)

    for point in cases[name]["expected"]["policy"]:
        served = policy(outlay, scenario, "c0", state=point["state"])
        assert served["effort"] == pytest.approx(point["effort"], abs=0.002 * 60)
        assert served["value"] == pytest.approx(point["value"], rel=0.002)
        assert not served["extrapolated"]


@pytest.mark.parametrize("coupling", ["regression", "nadaraya_watson"])
@pytest.mark.parametrize("name", ["price_paid_on_next_sales", "price_paid_on_current_sales"])
def test_price_reaches_the_joint_optimum(outlay, cases, name, coupling):
    result, expected = solved(outlay, cases[name], coupling=coupling)["result"], cases[name]["expected"]

    assert result["total_value"] == pytest.approx(expected["total_value"], rel=0.002)
    assert result["price"] == pytest.approx(expected["price"], rel=0.002)
    assert result["evidence"]["value"]["estimate"] == pytest.approx(expected["total_value"], rel=0.003)
