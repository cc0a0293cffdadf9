import polars as pl
import pytest

from app.client import JobFailedError
from app.store import tables
from tests.support.calls import PANEL, closed_gate, ended, refusal, submit, toy_model
from workers.workflow.erasure import without_customer, without_mention

CUSTOMER = "jane.doe/1"


def traces(service):
    """The tables that hold the id anywhere, Parquet included."""
    found = set()
    with service.runner.database.read() as connection:
        for table in tables.metadata.sorted_tables:
            for row in connection.execute(table.select()):
                text = pl.read_parquet(row.parquet).write_json() if table is tables.chunks else repr(row)
                if CUSTOMER in text:
                    found.add(table.name)
    return found


def test_an_erased_customer_is_nowhere_even_in_work_under_way(service):
    model = toy_model(service, PANEL + f"{CUSTOMER},1,5\n{CUSTOMER},2,7\n".encode())
    scenario = service.solve(model, {})["id"]
    service.publish(scenario)
    jane = {"customer": CUSTOMER, "mean": 1}
    alone, among = (
        service.supply("toy", {"customers": rows})["id"]
        for rows in ([jane], [jane, {"customer": "x", "mean": 2}])
    )
    with closed_gate() as gate:
        under_way = submit(service, model, gate=gate)
        assert traces(service) == {"chunks", "policy_rows", "models"}

        erasure = service.post("/erasures", json={"customer": CUSTOMER})
        service.runner.run(erasure["job"])
        later = submit(service, model)
        service.runner.run(later["job"])

    assert ended(service, erasure["job"])["started_at"] >= ended(service, under_way["job"])["finished_at"]
    assert ended(service, later["job"])["started_at"] >= ended(service, erasure["job"])["finished_at"]
    assert traces(service) == set()
    assert service.get(f"/erasures/{erasure['id']}")["rows_removed"] == 9
    refusal(service.http.get(f"/policy/{CUSTOMER}"), 404)
    assert service.policy("007")["toy"]["effort"] == 6
    assert service.get(f"/panels/{service.get(f'/models/{model}')['panel']}")["rows"] == 4
    assert service.solve(among, {"share": 1})["result"]["total"] == 2
    assert service.get(f"/models/{alone}")["parameters"] is None
    with pytest.raises(JobFailedError, match="erased"):
        service.solve(alone, {})


def test_only_lists_of_customers_lose_the_id():
    settings = {
        "do_not_contact": ["1", "2"],
        "brands": ["1"],
        "customers": [{"customer": "1"}, {"customer": "11"}],
    }

    assert without_customer("1", settings) == {
        "do_not_contact": ["2"],
        "brands": ["1"],
        "customers": [{"customer": "11"}],
    }
    assert without_mention("1", ["1 trip of '1' and '11'"]) == ["1 trip of (erased) and '11'"]
