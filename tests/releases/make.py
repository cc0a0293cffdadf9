"""`python -m tests.releases.make` stores this release's database, with one of every kind of object in it.

Beside the database go the replies that this release gave, which every later release must still give.
"""

import json
import lzma
import tempfile
from pathlib import Path

from app import __version__
from app.engines import engines
from app.settings import Settings
from app.store import backup, keys
from tests.support.service import running_service
from workers.jobs import engine_jobs

FOLDER = Path(__file__).parent
CUSTOMERS = 120
LISTS = ("panels", "models", "scenarios", "jobs", "publications", "schedules", "erasures")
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
    client.wait(client.post("/erasures", json={"customer": "gone"})["job"])
    return customers


def replies(client, customers):
    paths = []
    for kind in LISTS:
        paths.append(f"/{kind}")
        for item in client.get(f"/{kind}")["items"]:
            paths.append(path := f"/{kind}/{item['id']}")
            paths += [f"{path}/tables/{name}?format=jsonl" for name in client.get(path).get("tables", ())]
            paths += {"panels": [f"{path}/rows?format=jsonl"], "schedules": [f"{path}/runs"]}.get(kind, [])
    paths += [f"/policy/{name}{query}" for name in customers[1:] for query in ("", "?state=150")]
    paths.append("/policy/007?market=north")
    return {path: summary(client.http.get(path).raise_for_status()) for path in paths}


def summary(response):
    """A document whole; of a table, its length and its two ends."""
    if response.headers["content-type"] == "application/json":
        return response.json()
    rows = response.text.splitlines()
    return {"rows": len(rows), "ends": [json.loads(row) for row in rows[:3] + rows[-3:]]}


def main():
    with tempfile.TemporaryDirectory() as name, running_service(Settings(data=Path(name))) as client:
        recorded = replies(client, fill(client))
        with client.runner.database.write() as connection:
            key = keys.create(connection, "fixture", "admin")
        backup.back_up(client.runner.database, copy := Path(name, "copy.db"))
        (FOLDER / f"{__version__}.db.xz").write_bytes(lzma.compress(copy.read_bytes()))
    record = json.dumps({"key": key, "replies": recorded})
    (FOLDER / f"{__version__}.json.xz").write_bytes(lzma.compress(record.encode()))


if __name__ == "__main__":
    main()
