"""Recommend an electricity plan to each of 47 households, from upload to `/policy`.

    python examples/plans_household.py usage.csv --url http://127.0.0.1:8000

The usage is from the Smart-Grid Smart-City Customer Trial Data (Australian Government, Department of the
Environment and Energy; CC BY 3.0 AU). The plans are invented and nobody faced them, so the true response
to the overage price is zero: the checks should say that none is shown, and that past cycles do as well.
"""

import json

from common import file_and_client, show_doubts

MENU = [
    {"name": "S", "fee": 40, "quota": 150, "overage_price": 0.40},
    {"name": "M", "fee": 70, "quota": 300, "overage_price": 0.35},
    {"name": "L", "fee": 105, "quota": 500, "overage_price": 0.30},
    {"name": "XL", "fee": 150, "quota": 800, "overage_price": 0.25},
]


def report(made: dict) -> None:
    print(made["result"]["summary"])
    show_doubts(made)
    print()


def main() -> None:
    file, outlay = file_and_client(__doc__)
    with outlay:
        panel = outlay.upload(file, kind="usage", name="households")
        model = outlay.fit("plans", panel["id"], name="households")
        report(model)
        scenario = outlay.solve(model["id"], {"plans": MENU, "unit_cost": 0.15}, name="four plans")
        report(scenario)
        outlay.publish(scenario["id"])

        decisions = [json.loads(line) for line in outlay.decisions(scenario["id"], "jsonl").splitlines()]
        customer = max(decisions, key=lambda decision: decision["saving"] or 0)["customer"]
        answer = outlay.policy(customer)["plans"]
    print(f"Household {customer} gains most, by moving from {answer['current_plan']} to {answer['plan']}:")
    for option in answer["options"]:
        print(
            f"  {option['name']:>2}: expected bill {option['expected_bill']:6.2f}; past cycles "
            f"{option['past_bill']:6.2f} ({option['past_bill_low']:.2f} to {option['past_bill_high']:.2f})"
        )


if __name__ == "__main__":
    main()
