"""A publication is a pointer to a solved scenario: going live and rolling back are one transaction."""

from app.errors import ConflictError
from app.store import records, tables
from app.store.database import Connection
from app.store.records import Record

DEFAULT_MARKET = "default"


def live(connection: Connection, market: str, engine: str) -> Record | None:
    return records.find(connection, tables.publications, market=market, engine=engine, live=True)


def require_result(record: Record) -> None:
    """Refuse a model or scenario whose job has not succeeded."""
    if record["status"] != "succeeded":
        reason = f": {record['error']}" if record["error"] else "."
        raise ConflictError(
            f"{record['id']} has no result. Its job {record['job']} is {record['status']}{reason}"
        )


def failed_checks(connection: Connection, scenario: Record) -> list[str]:
    model = records.get(connection, tables.models, scenario["model"], brief=True)
    checks = model["checks"] + scenario["checks"]
    return [f"{check['name']}: {check['message']}" for check in checks if check["status"] == "fail"]


def publish(
    connection: Connection,
    scenario_id: str,
    market: str,
    by: str,
    *,
    force: bool = False,
    holdout: float | None = None,
    holdout_seed: int | None = None,
) -> Record:
    """Make a scenario live. The market's control group stays as it is unless another is given."""
    scenario = records.get(connection, tables.scenarios, scenario_id, brief=True)
    require_result(scenario)
    failures = failed_checks(connection, scenario)
    if failures and not force:
        raise ConflictError(f"A check failed. {' '.join(failures)} Publish with `force` to go live anyway.")
    previous = live(connection, market, scenario["engine"]) or {"holdout": 0.0, "holdout_seed": 0}
    if "id" in previous:
        withdraw(connection, previous["id"])
    return records.create(
        connection,
        tables.publications,
        market=market,
        engine=scenario["engine"],
        scenario=scenario_id,
        published_by=by,
        forced=bool(failures),
        holdout=previous["holdout"] if holdout is None else holdout,
        holdout_seed=previous["holdout_seed"] if holdout_seed is None else holdout_seed,
        live=True,
    )


def withdraw(connection: Connection, publication_id: str) -> None:
    records.update(connection, tables.publications, publication_id, live=False)
