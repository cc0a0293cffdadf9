"""The main job on the public Complete Journey data: upload, fit, solve, publish, and read a policy.

    python examples/portfolio_complete_journey.py panel.csv --url http://127.0.0.1:8000

The file has 2,469 grocery households over 13 four-week periods (84.51 and dunnhumby), with columns
customer, period, value, effort and mass. Its costs are assumed, and its fit draws warnings: take it as an
example of a model that should be flagged, and claim no real effect from it. The key comes from OUTLAY_KEY.
"""

from common import file_and_client, report

from outlay import Json

SETTINGS = {"discount": 0.99, "margin": 0.25}
CUSTOMER = "1"


def show_coefficients(coefficients: Json) -> None:
    print(f"\n  {'GMM':12}{'estimate':>10}{'error':>10}{'with common shocks':>20}")
    for name, found in coefficients.items():
        errors = f"{found['std_error']:10.3f}{found['common_shock_std_error']:20.3f}"
        print(f"  {name:12}{found['estimate']:10.3f}{errors}")


def main() -> None:
    file, outlay = file_and_client(__doc__)
    with outlay:
        panel = outlay.upload(file, kind="customers", name="complete-journey")
        print(f"Panel {panel['id']}: {panel['rows']:,} rows")
        model = outlay.fit("portfolio", panel["id"])
        report("Model", model)
        print(model["result"]["dynamics_reason"])
        show_coefficients(model["result"]["coefficients"])
        scenario = outlay.solve(model["id"], SETTINGS)
        report("Scenario", scenario, said=model)
        outlay.publish(scenario["id"])
        policy = outlay.policy(CUSTOMER)["portfolio"]
    print(
        f"\nPublished. /policy/{CUSTOMER}: effort {policy['effort']:.2f} at a state of "
        f"{policy['state']:.2f}, value {policy['value']:,.2f}, mass spend {policy['mass']:,.2f}"
    )


if __name__ == "__main__":
    main()
