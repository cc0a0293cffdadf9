"""Once an erasure has succeeded, no byte of the SQLite files holds the id."""

import random
import re
import sqlite3
import subprocess
import sys
from collections import Counter
from contextlib import closing

from app.store import remnants
from tests.support.calls import PANEL, ended, reaches, toy_model
from workers.workflow import erasure


def on_disk(outlay):
    """Read by another process, since closing a file would drop this one's locks."""
    path = outlay.service.database.path
    script = "import sys; [sys.stdout.buffer.write(open(name, 'rb').read()) for name in sys.argv[1:]]"
    return subprocess.check_output([sys.executable, "-I", "-c", script, path, f"{path}-wal"])


def erase(outlay, customer):
    return outlay.post("/erasures", json={"customer": customer})


def test_it_waits_for_a_reader_and_lets_writers_by(outlay):
    scenario = outlay.solve(toy_model(outlay, PANEL + b"jane.doe,1,5\n"), {})["id"]
    with closing(sqlite3.connect(outlay.service.database.path, isolation_level=None)) as reader:
        reader.execute("BEGIN")
        reader.execute("SELECT count(*) FROM jobs").fetchall()

        accepted = erase(outlay, "jane.doe")

        reaches(outlay, accepted["job"], "waiting for a reader of the database to finish")
        for _ in range(10):
            outlay.publish(scenario)
        assert outlay.get(f"/jobs/{accepted['job']}")["status"] == "running"
        assert b"jane.doe" in on_disk(outlay)

    assert ended(outlay, accepted["job"])["status"] == "succeeded"
    assert b"jane.doe" not in on_disk(outlay)
    assert outlay.get(f"/erasures/{accepted['id']}")["rows_removed"] == 4


def test_a_short_id_counts_only_as_a_stale_record(tmp_path):
    customers = [f"~{number:03x}" for number in random.Random(0).sample(range(4096), 4096)]
    with closing(sqlite3.connect(path := tmp_path / "file.db")) as connection, connection:
        connection.execute("PRAGMA secure_delete=ON")
        connection.execute("CREATE TABLE rows (bundle INT, customer TEXT, PRIMARY KEY (bundle, customer))")
        connection.executemany("INSERT INTO rows VALUES (300, ?)", zip(customers))
    # A row and its index entry make two.
    copies = Counter(re.findall(r"~[0-9a-f]{3}", path.read_text("latin-1")))

    assert any(remnants.found(path, one) for one in customers if copies[one] > 2)
    assert not remnants.found(path, next(one for one in customers if copies[one] == 2))
    assert not remnants.found(path, "~")


def test_a_copy_left_by_a_page_split_goes_too(outlay, monkeypatch):
    numbers = random.Random(0).sample(range(12_000), 12_000)
    customers = [{"customer": f"{number:05}@example.com", "mean": 5} for number in numbers]
    outlay.solve(outlay.supply("toy", {"customers": customers})["id"], {})
    ended(outlay, erase(outlay, "nobody")["job"])
    copies = Counter(re.findall(rb"\d{5}@example.com", on_disk(outlay)))
    path = outlay.service.database.path
    likeliest = [one.decode() for one, _ in copies.most_common(8)]
    stale = (one for one in likeliest if remnants.found(path, one))
    first, second = next(stale), next(stale)

    with monkeypatch.context() as large:
        large.setattr(erasure, "REBUILT_UP_TO_BYTES", 0)
        assert "outlay compact" in ended(outlay, erase(outlay, first)["job"])["error"]
    assert ended(outlay, erase(outlay, second)["job"])["status"] == "succeeded"

    assert second.encode() not in on_disk(outlay)
    assert outlay.solve(toy_model(outlay), {})["status"] == "succeeded"
