"""From weekly prices and sales of canned tuna to next quarter's prices.

    python examples/pricing_tuna.py tuna.csv --url http://127.0.0.1:8000

The file has `firm, service, period, price, demand` for four brands. It comes from the data set `tuna` of the
R package bayesm (Peter Rossi), an extract of the Dominick's Finer Foods database of the Kilts Center for
Marketing, University of Chicago Booth School of Business. It has no costs, so one is assumed.
"""

from common import file_and_client

from outlay import Json

WEEKS = 13
COST_SHARE = 0.7
"""The assumed unit cost, as a share of the middle of the brand's price range."""


def show_checks(record: Json) -> None:
    for check in record["checks"]:
        print(f"  [{check['status']}] {check['message']}")


def main() -> None:
    file, outlay = file_and_client(__doc__)
    with outlay:
        panel = outlay.upload(file, kind="prices", name="tuna")
        model = outlay.fit("pricing", panel["id"])
        backtest = model["result"]["backtest"]
        print("Backtest: error as a share of demand, one week ahead and over the whole last year")
        for score in backtest["scores"]:
            verdict = backtest["verdicts"].get(score["name"], "")
            print(f"  {score['name']:<16}{score['wape']:7.3f}{score['wape_whole']:7.3f}  {verdict}")
        print(model["result"]["summary"])
        show_checks(model)

        firms = []
        for series in model["result"]["series"]:
            cost = COST_SHARE * (series["price_min"] + series["price_max"]) / 2
            firms.append(
                {"name": series["firm"], "services": [{"name": series["service"], "unit_cost": cost}]}
            )
        scenario = outlay.solve(
            model["id"], {"horizon": WEEKS, "discount": 0.999, "firms": firms, "time_limit": 10}
        )
    print(f"\nPrices for the next {WEEKS} weeks, each brand replying to the others")
    for firm in scenario["result"]["firms"]:
        print(f"  {firm['name']:<20}" + " ".join(f"{price:.2f}" for price in firm["services"][0]["prices"]))
    print(scenario["result"]["summary"])
    show_checks(scenario)


if __name__ == "__main__":
    main()
