"""The reference equilibria, the paper's tables and PyBLP's figures, all through the HTTP API."""

import io

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

from app.client import JobFailedError
from tests.brand.cases import NEVO_INSTRUMENTS, NEVO_OPTIONS, nevo_file
from tests.support.engines import reference_answers, statuses

MEAN_EQUITY = [0.417, 0.536]
ACTUAL = [{"advertising": 125_240, "promotion": 0.00348}, {"advertising": 191_810, "promotion": 0.00399}]


@pytest.fixture(scope="module")
def expected(shared):
    return reference_answers(shared, "brand")


@pytest.fixture(scope="module")
def paper(outlay, expected):
    return outlay.supply("brand", expected["parameters"])


@pytest.mark.parametrize("case", range(3))
def test_equilibria_match(outlay, expected, paper, case):
    wanted = expected["equilibria"][case]
    states = [{"equity": state["equity"], "quarter": state["quarter"]} for state in wanted["states"]]

    scenario = outlay.solve(paper["id"], {"discount": wanted["discount"], "states": states, "compare": False})

    assert set(statuses(scenario).values()) == {"pass"}
    for found, state in zip(scenario["result"]["states"], wanted["states"], strict=True):
        assert (found["equity"], found["quarter"]) == (state["equity"], state["quarter"])
        assert_allclose(np.add(found["advertising"], 1000), np.add(state["advertising"], 1000), rtol=5e-4)
        assert_allclose(found["promotion"], state["promotion"], atol=5e-6)
        assert_allclose(found["value"], state["value"], rtol=5e-4)
        assert_allclose(found["share"], state["share"], rtol=5e-4)
        assert_allclose(found["profit"], state["profit"], rtol=2e-3)


def test_budgets_of_tables_5_and_6(outlay, expected, paper):
    states = [{"equity": MEAN_EQUITY, "quarter": quarter} for quarter in (1, 2, 3, 4)]
    brands = [
        {"name": b["name"], **spend}
        for b, spend in zip(expected["parameters"]["brands"], ACTUAL, strict=True)
    ]

    actual, *budgets = outlay.solve(paper["id"], {"states": states, "brands": brands})["result"]["budgets"]

    assert (actual["horizon"], actual["advertising"]) == ("actual", [125_240, 191_810])
    assert [budget["horizon"] for budget in budgets] == ["myopic", "two_year", "forward_looking"]
    for budget, wanted in zip(budgets, expected["paper_comparison"]["tables_5_and_6"], strict=True):
        assert budget["discount"] == wanted["discount"]
        assert_allclose(
            np.divide(budget["advertising"], 1000), wanted["our_advertising_thousands"], rtol=1e-3
        )
        assert_allclose(np.multiply(budget["promotion"], 100), wanted["our_promotion_cents"], atol=3e-4)
        assert budget["equilibrium"]["starts_agreeing"] == 3
        assert budget["equilibrium"]["deviation_gain_share"] < 1e-9


@pytest.mark.parametrize("shock", [0, 1.653])
def test_elasticities_of_table_3(outlay, expected, shock):
    brands = []
    for brand, spend, equity in zip(expected["parameters"]["brands"], ACTUAL, MEAN_EQUITY, strict=True):
        push = brand["advertising_effect"] * np.log1p(spend["advertising"] / 1000)
        push += brand["promotion_equity_effect"] * spend["promotion"]
        brands.append({**brand, **spend, "equity": equity - push})

    model = outlay.supply("brand", expected["parameters"] | {"brands": brands, "demand_shock_sd": shock})

    for key, wanted in expected["paper_comparison"]["table_3"][f"demand_shock_sd_{shock}"].items():
        if key != "share":
            driver, _, term = key.partition("_")
            rows = [row for row in model["result"]["elasticities"] if row["driver"] == driver]
            assert_allclose([row["share"][f"{term or 'short'}_term"] for row in rows], wanted, atol=1e-4)


@pytest.fixture(scope="module")
def nevo(outlay):
    products = pl.read_csv(nevo_file())
    known = np.column_stack([products["product_ids"].to_dummies(), products.select(NEVO_INSTRUMENTS)])
    fitted = known @ np.linalg.lstsq(known, products["prices"].to_numpy())[0]
    panel = products.select(
        *NEVO_INSTRUMENTS,
        store="city_ids",
        period="quarter",
        brand="product_ids",
        units="shares",
        market_size=1.0,
        price="prices",
        promotion=0.0,
        advertising=0.0,
        fitted=fitted,
        squared=fitted**2,
    )
    uploaded = outlay.upload(panel, kind="stores")

    def fit(**options):
        return outlay.fit(
            "brand", uploaded["id"], {**NEVO_OPTIONS, "instruments": NEVO_INSTRUMENTS, **options}
        )

    fit.keys = panel.select(pl.col("store", "period", "brand").cast(str))
    return fit


@pytest.mark.parametrize(
    ("case", "options"),
    [
        ("plain_logit", {"random": []}),
        ("twenty_instruments", {}),
        ("fitted_price_instruments", {"instruments": ["fitted", "squared"]}),
    ],
)
def test_nevo_estimates_match_pyblp(nevo, expected, case, options):
    wanted = expected["nevo_demand"][case]

    result = nevo(**options)["result"]

    assert result["fit"]["converged"]
    assert result["fit"]["objective"] == pytest.approx(wanted["objective"], rel=1e-8, abs=1e-10)
    for name in {"price_coefficient", "price_sd"} & wanted.keys():
        assert result["parameters"][name] == pytest.approx(wanted[name], rel=1e-6)
        if f"{name}_se" in wanted:
            assert result["std_errors"][name] == pytest.approx(wanted[f"{name}_se"], rel=1e-5)


@pytest.mark.parametrize("case", range(3))
def test_nevo_inversion_matches_pyblp(outlay, nevo, expected, case):
    wanted = expected["nevo_demand"]["fixed_price_sd"][case]

    model = nevo(fixed={"price_sd": wanted["price_sd"]})

    result = model["result"]
    assert result["parameters"]["price_coefficient"] == pytest.approx(wanted["price_coefficient"], rel=1e-8)
    assert result["fit"]["objective"] == pytest.approx(wanted["objective"], rel=1e-8)
    assert result["fit"]["mean_price_elasticity"] == pytest.approx(
        wanted["mean_own_price_elasticity"], rel=1e-7
    )
    table = pl.read_parquet(io.BytesIO(outlay.table(model["id"], "equity", "parquet")))
    means = nevo.keys.join(table, on=nevo.keys.columns, maintain_order="left")["mean_utility"]
    assert_allclose(means[:3], wanted["first_three_mean_utilities"], rtol=1e-8)
    assert means.mean() == pytest.approx(wanted["mean_of_mean_utilities"], rel=1e-8)
    # Nine nodes are too few for the widest spread, and the check must say so.
    assert statuses(model)["inversion"] == ("warn" if wanted["price_sd"] == 30 else "pass")


def test_gmm_with_too_few_instruments_gives_no_estimates(nevo):
    with pytest.raises(JobFailedError, match="Too few instruments: 25 independent ones for 26 parameters"):
        nevo(instruments=["fitted"])
