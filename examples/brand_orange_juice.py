"""From store sales of orange juice to advertising and promotion budgets.

    python examples/brand_orange_juice.py orange_juice.csv --url http://127.0.0.1:8000

The data derives from `orangeJuice` of the R package bayesm (Rossi, GPL >= 2): Montgomery's (1997) scanner
data from Dominick's Finer Foods, by courtesy of the Kilts Center for Marketing, University of Chicago Booth
School of Business. Rows are stores, four-week periods and three brands. Market size and the dollar cost of
feature advertising are assumed, so the budgets only illustrate the method.
"""

from common import file_and_client, report

OPTIONS = {"instruments": ["wholesale_price"], "advertising_unit": 25}
PLAYERS = ["Minute Maid", "Tropicana"]  # The retailer's own label keeps today's spend.


def main() -> None:
    file, outlay = file_and_client(__doc__)
    with outlay:
        panel = outlay.upload(file, kind="stores", name="orange juice")
        model = outlay.fit("brand", panel["id"], OPTIONS)
        report("Demand and equity", model)
        scenario = outlay.solve(model["id"], {"players": PLAYERS})
        report("Budgets", scenario)

    result = scenario["result"]
    print("\nAverage spend per store and four weeks")
    print(f"  {'brand':<14}{'horizon':<18}{'advertising, $':>16}{'promotion, cents/oz':>22}")
    for name in PLAYERS:
        seat = result["brands"].index(name)
        for budget in result["budgets"]:
            advertising, promotion = budget["advertising"][seat], 100 * budget["promotion"][seat]
            print(f"  {name:<14}{budget['horizon']:<18}{advertising:>16,.0f}{promotion:>22.3f}")


if __name__ == "__main__":
    main()
