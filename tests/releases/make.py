"""`python -m tests.releases.make` stores this release's database, with one of every kind of object in it.

Beside the database go the replies that this release gave, which every later release must still give.
Between releases the files are named by the stored format.
"""

import json
import lzma
import tempfile
from pathlib import Path

import polars as pl

from app import __version__
from app.config.settings import Settings
from app.engines import engines
from app.store import backup, bundles, keys
from tests.support.service import running_service
from workers.jobs import engine_jobs
from workers.jobs.portfolio.demo import by_month, shop_panel
from workers.solvers.portfolio.learned.simulate import Advertising, Contact, Shop, trade
from workers.upkeep import pruning

FOLDER = Path(__file__).parent
CUSTOMERS = 120
LISTS = ("panels", "models", "scenarios", "jobs", "publications", "schedules", "erasures", "readouts")
FORMAT = f"format-{bundles.FORMAT}"
SUPPLIED = {
    "persistence": 0.5,
    "response": "log1p",
    "customers": [
        {"customer": name, "state": 80, "intercept": 20, "effort": 8, "noise_sd": 5}
        for name in ("007", "gone")
    ],
}


def fill(client):
    """Gives some customers to ask `/policy` about."""
    customers = ["007"]
    for name, engine in engines().items():
        demo = engine_jobs(name).demo()
        rows = demo.panel
        if "customer" in rows.columns:
            kept = rows["customer"].unique(maintain_order=True).head(CUSTOMERS)
            rows = rows.filter(rows["customer"].is_in(kept.implode()))
            customers.append(str(kept[0]))
        model = client.fit(name, client.upload(rows, engine.panel.name, name)["id"], demo.options)
        scenario = client.solve(model["id"], demo.settings)["id"]
        client.publish(scenario, force=True)
        if name == "portfolio":
            schedule = client.post("/schedules", json={"scenario": scenario, "cron": "0 3 * * 1"})["id"]
            client.wait(client.post(f"/schedules/{schedule}/run")["job"])
            client.post(f"/schedules/{schedule}/pause")
    supplied = client.supply("portfolio", SUPPLIED)["id"]
    client.publish(
        client.solve(supplied, {"discount": 0.9, "effort": {"max": 50}})["id"], market="north", holdout=0.1
    )
    late = client.post(
        "/scenarios",
        json={"model": supplied, "settings": {"discount": 0.9, "effort": {"max": 9}}, "time_limit": 1e-9},
    )
    client.get(f"/jobs/{late['job']}", wait=60)
    fill_experiment(client)
    fill_join(client)
    client.wait(client.post("/erasures", json={"customer": "gone"})["job"])
    return customers


def fill_experiment(client):
    """A learned plan that explores and is read out, on a panel with a layer; and one that was pruned."""
    shop = Shop(
        customers=2 * CUSTOMERS,
        rate=1,
        contacts=(Contact("effort_email"), Contact("effort_mail")),
        media=(Advertising("mass_tv"),),
    )
    rows = by_month(shop_panel(shop, trade(shop)))
    is_last = pl.col("period") == pl.col("period").max()
    panel = client.upload(rows.filter(~is_last), name="shop")["id"]
    model = client.fit("portfolio", panel, {"dynamics": "learned"})["id"]
    for margin in (0.2, 0.25, 0.3):
        scenario = client.solve(model, {"discount": 0.95, "margin": margin})["id"]
        client.publish(scenario, market="shop", force=True, holdout=0.2, explore=0.2)
    client.readout(client.upload(rows.filter(is_last), name="shop", append=True)["id"], market="shop")
    pruning.prune(client.runner.database, Settings(keep_publications=1))


def fill_join(client):
    def log(header, cell):
        days = (f"c{n % 12},2024-{n % 5 + 1:02}-{n % 28 + 1:02},{cell(n)}\n" for n in range(90))
        return f"customer,date,{header}\n{''.join(days)}".encode()

    orders = log("value", lambda n: 10 + n)
    client.upload(orders, name="summed", aggregate="month", missing="zero")
    contacts = client.upload(log("channel", lambda n: "email"), "contacts")["id"]
    client.join(
        client.upload(orders, "orders")["id"],
        "joined",
        contacts=contacts,
        period="month",
        costs={"email": 0.1},
    )


def replies(client, customers):
    paths = []
    for kind in LISTS:
        paths.append(f"/{kind}")
        for item in client.get(f"/{kind}")["items"]:
            paths.append(path := f"/{kind}/{item['id']}")
            paths += [f"{path}/tables/{name}?format=jsonl" for name in client.get(path).get("tables", ())]
            paths += {"panels": [f"{path}/rows?format=jsonl"], "schedules": [f"{path}/runs"]}.get(kind, [])
    paths += [f"/policy/{name}{query}" for name in customers[1:] for query in ("", "?state=150")]
    paths += ["/policy/007?market=north", "/markets/shop/assignments?format=jsonl"]
    paths += [f"/policy/{number}?market=shop" for number in range(1, 21)]
    return {path: summary(client.http.get(path).raise_for_status()) for path in paths}


def summary(response):
    """A document whole; of a table, its length and its two ends."""
    if response.headers["content-type"] == "application/json":
        return response.json()
    rows = response.text.splitlines()
    return {"rows": len(rows), "ends": [json.loads(row) for row in rows[:3] + rows[-3:]]}


def main():
    stem = FORMAT if (FOLDER / f"{__version__}.db.xz").exists() else __version__
    with tempfile.TemporaryDirectory() as name, running_service(Settings(data=Path(name))) as client:
        recorded = replies(client, fill(client))
        with client.runner.database.write() as connection:
            key = keys.create(connection, "fixture", "admin")
        backup.back_up(client.runner.database, copy := Path(name, "copy.db"))
        (FOLDER / f"{stem}.db.xz").write_bytes(lzma.compress(copy.read_bytes()))
    record = json.dumps({"key": key, "replies": recorded})
    (FOLDER / f"{stem}.json.xz").write_bytes(lzma.compress(record.encode()))


if __name__ == "__main__":
    main()
