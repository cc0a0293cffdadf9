"""A job's own worker takes what a helper delivers, and redoes what it does not."""

from contextlib import closing
from itertools import count
from types import SimpleNamespace

import numpy as np
import pytest

from app.store import job_pieces, migrate
from app.store.database import Database
from workers.runtime import sharing


@pytest.mark.parametrize("helper_dies", [False, True])
def test_a_part_under_way_elsewhere_is_redone_only_if_it_never_comes(settings, monkeypatch, helper_dies):
    redone, batches, seconds = [], [], count()

    def double(arrays):
        redone.append(int(arrays["number"]))
        return {"doubled": 2 * arrays["number"]}

    def claim(_task, batch):
        with database.write_bulk() as connection:
            batches.append((batch, job_pieces.claim(connection, batch)))

    def deliver_during_a_pause(_seconds):
        if not helper_dies:
            with database.write_bulk() as connection:
                job_pieces.deliver(connection, *batches[0], sharing._encode({"doubled": np.array(42)}))

    clock = SimpleNamespace(monotonic=lambda: next(seconds), sleep=deliver_during_a_pause)
    monkeypatch.setattr(sharing, "time", clock)
    monkeypatch.setattr(sharing, "_other_workers", lambda *_: 1)
    monkeypatch.setattr(sharing, "engine_jobs", lambda _: SimpleNamespace(parts={"double": double}))
    with closing(Database(settings.store_url)) as database:
        migrate.upgrade(database)
        [output] = sharing.map_parts(
            database,
            SimpleNamespace(send=claim),
            [{"number": np.array(21)}],
            checkpoint=lambda: None,
            own_work=lambda: None,
            engine="toy",
            function="double",
            lease="held",
        )

    assert output["doubled"] == 42
    assert redone == [21] * helper_dies
