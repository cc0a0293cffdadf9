"""From a household scanner panel of ketchup purchases to a coupon for each household.

    python examples/coupons_ketchup.py purchases.csv --url http://127.0.0.1:8000

The data is `Catsup` of the R package Ecdat (Croissant and Graves, GPL >= 2), from Jain, Vilcassim and
Chintagunta (1994), reshaped to the columns customer, trip, brand, chosen, price, display and feature.
It has no costs and no trips without a purchase, so costs are recovered under an assumed category share.
"""

from common import file_and_client, report

from outlay import JobFailedError

OWNERS = {"heinz28": "Heinz", "heinz32": "Heinz", "heinz41": "Heinz", "hunts32": "Hunt's"}
MARKET = {"brands": [{"name": name, "owner": owner} for name, owner in OWNERS.items()], "category_share": 0.3}
CAMPAIGN = {**MARKET, "goal": "campaign", "manufacturer": "Heinz", "step": 0.05, "cap": 0.5, "budget": 3}
GAME = {**MARKET, "goal": "equilibrium", "history_lengths": [0, 1, 3]}


def main() -> None:
    file, outlay = file_and_client(__doc__)
    with outlay:
        panel = outlay.upload(file, kind="purchases", name="ketchup")
        options = {"covariates": ["display", "feature"]}
        model = outlay.fit("coupons", panel["id"], {**options, "segments": 3})
        report("Three segments", model)

        campaign = outlay.solve(model["id"], CAMPAIGN)
        report("A campaign for Heinz", campaign)
        outlay.publish(campaign["id"], market="ketchup")
        for customer in "12345":
            offers = outlay.policy(customer, market="ketchup")["coupons"]["offers"]
            gets = ", ".join(f"{offer['coupon']:.2f} off {offer['brand']}" for offer in offers)
            print(f"  Household {customer} gets {gets or 'no coupon'}")

        game = outlay.solve(model["id"], GAME)
        report("The equilibrium", game)
        for row in game["result"]["by_history"]:
            known = "all" if row["trips"] is None else row["trips"]
            print(f"  Knowing {known} of the trips, Heinz alone gains {row['gain_share']['Heinz']:z.2%}")

        larger = outlay.fit("coupons", panel["id"], {**options, "segments": 4})
        try:
            report("Four segments", outlay.solve(larger["id"], GAME))
        except JobFailedError as refusal:
            print(f"\nFour segments fit better, but:\n  {refusal}")


if __name__ == "__main__":
    main()
