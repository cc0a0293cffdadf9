import io
import os
import threading
from concurrent.futures import ThreadPoolExecutor
from datetime import date, timedelta

import anyio
import polars as pl
import pytest
import sqlalchemy as sa

from app.api import panels as routes
from app.store import tables, uploads
from app.vocabulary.errors import BusyError
from app.web import policy_answers, read_slots
from app.web.read_process import ReadProcess
from tests.panels.support import EXPECTED, HEADER, ROWS, TOP, as_csv, as_parquet, as_xlsx

PUBLIC_DATA = {
    "customers": ("complete-journey/panel.csv", 32_097),
    "usage": ("household-usage/usage.csv", 25_432),
    "stores": ("orange-juice/orange_juice.csv", 6_300),
    "prices": ("tuna/tuna.csv", 840),
    "purchases": ("ketchup/purchases.csv", 11_192),
}


def post(outlay, content, **query):
    return outlay.http.post("/panels", content=content, params=query)


def rows_of(outlay, reply):
    assert reply.status_code == 201, reply.text
    return outlay.http.get(f"/panels/{reply.json()['id']}/rows").text


def stored(outlay):
    with outlay.runner.database.read() as connection:
        bundles = connection.scalar(sa.select(sa.func.count()).where(~tables.bundles.c.discarded))
    return bundles, len(outlay.http.get("/panels", params={"limit": 1000}).json()["items"])


def test_the_body_may_be_raw_under_any_content_type_or_a_form(outlay):
    content, book = as_csv(), as_xlsx({"Data": [HEADER, *ROWS]})
    curl = {"Content-Type": "application/x-www-form-urlencoded"}
    replies = [
        post(outlay, content, name="ways"),
        outlay.http.post("/panels?name=ways", content=content, headers=curl),
        outlay.http.post("/panels?name=ways", files={"file": ("wrong ending.csv", book, "text/csv")}),
    ]
    assert [rows_of(outlay, reply) for reply in replies] == [EXPECTED] * 3
    assert [(reply.json()["version"], reply.json()["rows"]) for reply in replies] == [(1, 6), (2, 6), (3, 6)]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"files": {"data": TOP}}, "has a field 'data'"),
        ({"files": {"file": TOP}, "data": {"kind": "usage"}}, "every parameter in the query"),
        ({"files": [("file", TOP), ("file", TOP)]}, "two files"),
        ({"content": TOP, "headers": {"Content-Type": "multipart/form-data"}}, "no usable boundary"),
        ({"content": TOP, "headers": {"Content-Type": "multipart/form-data; boundary=b"}}, "no field `file`"),
        (
            {
                "content": f'--b\r\nContent-Disposition: form-data; name="file"\r\n\r\n{TOP}a,1,2,3',
                "headers": {"Content-Type": "multipart/form-data; boundary=b"},
            },
            "cut short",
        ),
        ({"params": {"kind": "clients"}}, "no panel kind"),
        ({"params": {"agregate": "month"}}, "agregate"),
        ({"params": {"decimal": "x"}}, "decimal"),
    ],
)
def test_a_wrong_request_is_refused(outlay, arguments, cause):
    reply = outlay.http.post("/panels", **arguments)
    assert reply.status_code == 422
    assert cause in reply.json()["detail"]


def test_a_form_of_several_blocks_arrives_whole(outlay):
    number = pl.int_range(400_000, eager=True)
    frame = pl.DataFrame(
        {"customer": number // 20, "period": number % 20, "value": number / 8, "effort": 0.5}
    )
    reply = outlay.http.post("/panels?name=long", files={"file": frame.write_csv(line_terminator="\r\n")})
    assert pl.read_csv(io.StringIO(rows_of(outlay, reply))).sort("value").equals(frame)


def test_parameters_reach_the_reader(outlay):
    content = "Kunde;Tag;Net Sales;effort\na;01/02/2024;1.000;0\na;02/02/2024;500;0\nb;01/03/2024;7;0\n"
    mapping = ["customer:Kunde", "period:Tag", "value:Net Sales"]
    reply = post(
        outlay, content, column=mapping, decimal=",", date_order="dmy", aggregate="month", missing="zero"
    )
    assert (
        rows_of(outlay, reply)
        == f"{TOP}a,2024-02-01,1500.0,0.0\na,2024-03-01,0.0,0.0\nb,2024-03-01,7.0,0.0\n"
    )
    as_file = outlay.http.get(f"/panels/{reply.json()['id']}/rows", params={"format": "parquet"}).content
    assert pl.read_parquet(as_file)["period"][0] == date(2024, 2, 1)


def test_a_refused_upload_lists_its_faults_and_stores_nothing(outlay):
    before = stored(outlay)
    reply = post(outlay, f"{TOP}a,1,x,0\na,2,1,-1\n", name="refused")
    assert (reply.status_code, reply.headers["content-type"]) == (422, "application/problem+json")
    assert [(e["row"], e["column"], e["value"]) for e in reply.json()["errors"]] == [
        (2, "value", "x"),
        (3, "effort", "-1"),
    ]
    assert stored(outlay) == before


def test_an_append_is_a_new_version_of_an_existing_panel_of_its_kind(outlay):
    top = "period,price,demand\n"
    assert post(outlay, f"{top}1,2,3\n", name="grows", kind="prices", append=True).status_code == 404
    first = post(outlay, f"{top}1,2,3\n", name="grows", kind="prices")
    second = post(outlay, f"{top}2,2,4\n", name="grows", append=True)

    assert rows_of(outlay, first) == f"{top}1,2.0,3.0\n"
    assert (rows_of(outlay, second), second.json()["version"]) == (f"{top}1,2.0,3.0\n2,2.0,4.0\n", 2)
    assert post(outlay, f"{top}2,2,5\n", name="grows", append=True).status_code == 409
    assert post(outlay, f"{TOP}a,1,2,3\n", name="grows", kind="customers").status_code == 409


def test_a_retried_form_is_stored_once(outlay):
    replies = [
        outlay.http.post("/panels?name=retried", files={"file": as_csv()}, headers={"Idempotency-Key": "k"})
        for _ in range(2)
    ]
    assert replies[0].json() == replies[1].json()


@pytest.mark.parametrize("change", ["version", "erasure"])
def test_an_append_notices_what_came_in_while_it_was_read(outlay, monkeypatch, change):
    post(outlay, f"{TOP}keep,1,1,0\n{change},1,1,0\n", name=change)
    read_panel, has_read, may_go_on = uploads.read_panel, threading.Event(), threading.Event()

    def slowly(*arguments):
        panel = read_panel(*arguments)
        if not has_read.is_set():
            has_read.set()
            assert may_go_on.wait(60)
        return panel

    monkeypatch.setattr(uploads, "read_panel", slowly)
    with ThreadPoolExecutor(1) as pool:
        append = pool.submit(post, outlay, f"{TOP}keep,2,2,0\n", name=change, append=True)
        assert has_read.wait(60)
        if change == "version":
            post(outlay, f"{TOP}keep,1,1,0\n", name=change)
        else:
            outlay.wait(outlay.post("/erasures", json={"customer": change})["job"])
        may_go_on.set()
        assert rows_of(outlay, append.result()) == f"{TOP}keep,1,1.0,0.0\nkeep,2,2.0,0.0\n"


def test_large_reads_take_turns_and_small_ones_pass_them():
    release, started = threading.Event(), []

    def large():
        started.append(True)
        assert release.wait(60)

    async def scenario():
        shared = read_slots.ReadSlots()
        async with anyio.create_task_group() as group:
            for _ in range(read_slots.LARGE_AT_ONCE + read_slots.LARGE_WAITING):
                group.start_soon(lambda: shared.run(large, large=True))
                await anyio.wait_all_tasks_blocked()
            try:
                assert await shared.run(lambda: len(started)) <= read_slots.LARGE_AT_ONCE
                with pytest.raises(BusyError):
                    await shared.run(large, large=True)
            finally:
                release.set()

    anyio.run(scenario)
    assert len(started) == read_slots.LARGE_AT_ONCE + read_slots.LARGE_WAITING


def test_odd_ids_reach_policy(outlay):
    ids = ["007", "7", "NA", "a/b c", "Zoë", "50% off?#", "=x"]
    content = as_csv([HEADER[:3], *([name, 1, 10 * number] for number, name in enumerate(ids))]).encode(
        "cp1252"
    )
    model = outlay.fit("toy", outlay.upload(content, "toys")["id"])
    outlay.publish(outlay.solve(model["id"], {"share": 0.1})["id"])
    assert [outlay.policy(name)["toy"]["effort"] for name in ids] == pytest.approx(range(len(ids)))


@pytest.mark.parametrize("kind", PUBLIC_DATA)
def test_public_data_loads_as_it_is_and_the_same_when_saved_again(outlay, shared, kind):
    path, height = shared / "data" / PUBLIC_DATA[kind][0], PUBLIC_DATA[kind][1]
    reply = post(outlay, path.read_bytes(), kind=kind, name=f"public {kind}")
    expected = rows_of(outlay, reply)
    typed = pl.read_csv(path, try_parse_dates=True, infer_schema_length=None)
    ours = pl.read_csv(io.StringIO(expected), try_parse_dates=True, infer_schema_length=None)
    assert reply.json()["rows"] == height
    assert set(ours.select(typed.columns).rows()) == set(typed.rows())

    mixed = typed.sample(fraction=1, shuffle=True, seed=0).rename(str.title)
    european = mixed.write_csv(separator=";", decimal_comma=True, date_format="%d.%m.%Y").encode("utf-16")
    for content in (expected, european, as_parquet(mixed), mixed.write_ndjson()):
        assert rows_of(outlay, post(outlay, content, kind=kind, name=f"public {kind}")) == expected


@pytest.fixture
def read_processes(monkeypatch):
    """Makes every upload and join large, and lists the processes that read them."""
    started, start = set(), ReadProcess.start

    def recording(self):
        started.add(child := start(self))
        return child

    monkeypatch.setattr(routes, "_LARGE_BYTES", 0)
    monkeypatch.setattr(routes, "_LARGE_ROWS", 0)
    monkeypatch.setattr(ReadProcess, "start", recording)
    return started


def test_a_large_file_is_stored_once_or_refused_by_a_process_that_then_ends(outlay, read_processes):
    asked = {"content": f"{TOP}a,1,2,0\n", "params": {"name": "apart"}, "headers": {"Idempotency-Key": "far"}}
    first, again = outlay.http.post("/panels", **asked), outlay.http.post("/panels", **asked)
    clash = post(outlay, f"{TOP}a,1,3,0\n", name="apart", append=True)

    assert rows_of(outlay, first) == f"{TOP}a,1,2.0,0.0\n"
    assert again.json() == first.json()
    assert (clash.status_code, clash.json()["errors"][0]["row"]) == (409, 2)
    assert [child.poll() is not None for child in read_processes] == [True] * 3


def test_a_large_join_gives_the_same_panel_in_its_own_process(outlay, request):
    lines = "".join(f"c{day % 5},{date(2024, 1, 1) + timedelta(day)},{day + 1}\n" for day in range(91))
    orders = post(outlay, f"customer,date,amount\n{lines}", kind="orders", name="apart orders").json()
    body = {"orders": orders["id"], "period": "month", "name": "apart joined"}
    within = rows_of(outlay, outlay.http.post("/panels/join", json=body))
    started = request.getfixturevalue("read_processes")

    assert rows_of(outlay, outlay.http.post("/panels/join", json=body)) == within
    assert len(started) == 1


def test_a_reader_leaves_a_core_free_only_while_customers_are_looked_up(outlay, read_processes, monkeypatch):
    cores, allowed, call = len(os.sched_getaffinity(0)), [], ReadProcess.call

    def counting(self, work):
        allowed.append(len(os.sched_getaffinity(self.start().pid)))
        return call(self, work)

    monkeypatch.setattr(ReadProcess, "call", counting)
    for remembered, path in ((3600, "/readyz"), (3600, "/policy/a"), (0, "/policy/a")):
        monkeypatch.setattr(policy_answers, "_BUSY_SECONDS", remembered)
        outlay.http.get(path)
        assert post(outlay, f"{TOP}a,1,2,0\n", name="beside look-ups").status_code == 201

    assert allowed == [cores, max(1, cores - 1), cores]


def test_a_reader_that_is_killed_costs_only_its_upload(outlay, read_processes, monkeypatch):
    before, unpack = stored(outlay), routes.unpack

    def killing(*arguments):
        for child in read_processes:
            child.kill()
        return unpack(*arguments)

    monkeypatch.setattr(routes, "unpack", killing)
    reply = post(outlay, f"{TOP}a,1,2,0\n", name="killed")

    assert reply.status_code == 503
    assert "lack of memory" in reply.json()["detail"]
    assert stored(outlay) == before
