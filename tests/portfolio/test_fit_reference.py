"""The fit against pydynpd, plm and xtabond2, through the HTTP API."""

import json

import polars as pl
import pytest

from tests.portfolio.fit_support import fit_over_http

EMPLOYMENT_CASES = [
    "anderson_hsiao",
    "diff_onestep",
    "diff_twostep",
    "diff_twostep_predetermined",
    "diff_twostep_gaps",
    "system_twostep",
    "system_twostep_collapsed",
    "system_twostep_gaps",
    "system_onestep_dummies",
]
JOURNEY_OPTIONS = {
    "system_twostep": {},
    "difference_twostep": {"method": "difference"},
    "system_twostep_interaction": {"effort_by_state": True},
}
NAMES = {
    "L1.n": "persistence",
    "L2.n": "value@2",
    "L1.value": "persistence",
    "L1.le": "effort",
    "L1.lm": "mass",
    "L1.lev": "effort_by_state",
    "const": "constant",
}


def our_name(theirs):
    if theirs in NAMES:
        return NAMES[theirs]
    if theirs.startswith("year_"):
        return theirs.replace("year_", "period=")
    lag, _, column = theirs.rpartition(".")
    return f"{column}@{lag.removeprefix('L') or 0}"


def close(expected):
    return None if expected is None else pytest.approx(expected, rel=1e-6, abs=1e-6)


def assert_matches(result, expected, name_of=our_name):
    assert set(result["coefficients"]) == {name_of(name) for name in expected["coef"]}
    for name, estimate in expected["coef"].items():
        found = result["coefficients"][name_of(name)]
        assert (found["estimate"], found["std_error"]) == (close(estimate), close(expected["se"][name])), name
    tests = result["tests"]
    hansen = {
        "statistic": close(expected["hansen"]),
        "df": expected["hansen_df"],
        "p": close(expected["hansen_p"]),
    }
    assert tests["hansen"] == (hansen if expected["hansen_df"] else None)
    assert (tests["sargan"] or {}).get("statistic") == close(expected.get("sargan"))
    assert (tests["ar1"]["z"], tests["ar2"]["z"]) == (close(expected["ar1"]), close(expected["ar2"]))
    sample = result["sample"]
    assert (sample["instruments"], sample["customers"]) == (expected["n_instruments"], expected["n_groups"])
    assert sample["differenced_observations"] == expected["n_obs_diff"]
    assert sample["observations"] == expected.get("n_obs_level", expected["n_obs_diff"])


@pytest.fixture(scope="module")
def cases(shared):
    return json.loads((shared / "reference/panel-gmm/expected.json").read_text())["cases"]


@pytest.fixture(scope="module")
def employment(shared):
    firms = pl.read_csv(shared / "reference/panel-gmm/employment.csv")
    return firms.rename({"id": "customer", "year": "period", "n": "value"})


def test_every_reference_case_is_run(cases, shared):
    journey = json.loads((shared / "data/complete-journey/expected.json").read_text())["cases"]
    assert (set(cases), set(journey)) == (set(EMPLOYMENT_CASES), set(JOURNEY_OPTIONS))


@pytest.mark.parametrize("name", EMPLOYMENT_CASES)
def test_employment_case(outlay, cases, employment, name):
    case = cases[name]
    spec, firm, year = case["spec"], pl.col("customer"), pl.col("period")
    if case["drop_rows"]:
        employment = employment.remove((firm % 5 == 0) & (year == 1980) | (firm % 7 == 0) & (year == 1981))
    model = fit_over_http(
        outlay,
        employment.with_columns(effort=0),
        **{
            option: spec[option] for option in ("method", "steps", "value_lags", "collapse", "period_dummies")
        },
        instrument_lags=spec["value_gmm_lags"],
        roles={"effort": "excluded"},
        controls=[
            {
                "name": own["name"],
                "lags": own["lags"],
                "role": own["role"],
                "instrument_lags": own.get("gmm_lags"),
            }
            for own in spec["regressors"]
        ],
    )
    assert_matches(model["result"], case["expected"])


def test_anderson_hsiao_by_name_with_wages_as_effort(outlay, cases, employment):
    model = fit_over_http(
        outlay,
        employment.rename({"w": "effort"}),
        method="anderson_hsiao",
        response="linear",
        roles={"effort": "exogenous"},
        controls=[{"name": "k", "lags": [1]}],
    )
    expected = cases["anderson_hsiao"]["expected"]
    assert_matches(model["result"], expected, lambda name: "effort" if name == "L1.w" else our_name(name))
    assert {check["name"]: check["status"] for check in model["checks"]}["persistence"] == "fail"


def test_a_predetermined_control_takes_lags_one_shorter(outlay, cases, employment):
    model = fit_over_http(
        outlay,
        employment.with_columns(effort=0),
        value_lags=[1, 2],
        collapse=False,
        roles={"effort": "excluded"},
        controls=[{"name": "w", "role": "predetermined"}, {"name": "k"}],
    )
    assert_matches(model["result"], cases["system_twostep"]["expected"])


@pytest.fixture(scope="module")
def journey(outlay, shared):
    return outlay.upload(shared / "data/complete-journey/panel.csv")["id"]


@pytest.mark.parametrize("name", JOURNEY_OPTIONS)
def test_complete_journey_case(outlay, shared, journey, name):
    case = json.loads((shared / "data/complete-journey/expected.json").read_text())["cases"][name]
    assert_matches(outlay.fit("portfolio", journey, JOURNEY_OPTIONS[name])["result"], case["expected"])


def test_income_interactions_come_with_their_dummies(outlay, shared):
    # Without the dummies this coefficient is -3.6 (0.9), which is only the group's lower spending.
    known = pl.read_csv(shared / "data/complete-journey/panel.csv").drop_nulls("income")
    found = fit_over_http(outlay, known, segments=["income"])["result"]["coefficients"]["mass:income=low"]
    assert (round(found["estimate"]), round(found["std_error"])) == (20, 21)


def test_period_dummies_leave_no_mass_effect(outlay, journey):
    result = outlay.fit("portfolio", journey, {"period_dummies": True})["result"]
    assert result["not_identified"] == ["mass"]
    assert "mass" not in result["coefficients"] | result["effects"]
