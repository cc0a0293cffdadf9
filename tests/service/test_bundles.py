"""Tables and policies are written by several threads, and must come back whole or not at all."""

from contextlib import closing

import numpy as np
import polars as pl
import pytest

from app.store import bundles, migrate
from app.store.database import Database
from app.vocabulary.errors import ConflictError


@pytest.fixture
def database(settings, monkeypatch):
    monkeypatch.setattr(bundles, "_POLICY_ROWS_AT_ONCE", 7)
    monkeypatch.setattr(bundles, "_CHUNK_BYTES", 1_000)
    with closing(Database(settings.store_url)) as opened:
        migrate.upgrade(opened)
        yield opened


def policies_of(records):
    return pl.DataFrame({"customer": list(records), "record": pl.Series(records.values(), dtype=pl.Binary)})


def test_any_id_and_any_bytes_come_back_beside_the_tables(database):
    rng = np.random.default_rng(0)
    ids = ["007", "\\.", "a,b", '"x"', "\\N", "é" * 200, "顧客", "'; --", *map(str, range(100, 200))]
    records = {name: rng.bytes(size) for name, size in zip(ids, rng.integers(1, 70_000, 108), strict=True)}
    records |= {"empty": b"", "trailer": b"\xff\xff", "zeros": bytes(300)}
    frames = {"long": pl.DataFrame({"x": rng.random(2_000)}), "none": pl.DataFrame({"y": [1]}).clear()}

    writer = bundles.BundleWriter(database)
    writer.add_tables(frames, policies_of(records).iter_slices(30))

    with database.read() as connection:
        assert bundles.read_policies(connection, writer.id, list(records)) == records
    assert all(bundles.read_table(database, writer.id, name).equals(own) for name, own in frames.items())


def test_an_error_in_making_policies_reaches_the_caller(database):
    def failing():
        yield policies_of({"a": b"1"})
        raise ArithmeticError

    with pytest.raises(ArithmeticError):
        bundles.BundleWriter(database).add_tables({"t": pl.DataFrame({"x": range(2_000)})}, failing())


@pytest.mark.parametrize("swept", [False, True])
@pytest.mark.parametrize("bulk", ["tables", "policies"])
def test_a_bundle_that_was_given_up_takes_no_more_rows(database, bulk, swept):
    writer = bundles.BundleWriter(database)
    writer.discard_unless_kept()
    if swept:
        bundles.sweep(database)
    frames = {"t": pl.DataFrame({"x": [1]})} if bulk == "tables" else {}

    with pytest.raises(ConflictError, match="swept away"):
        writer.add_tables(frames, [] if frames else [policies_of({"a": b"1"})])

    with database.read() as connection:
        assert not bundles.table_sizes(connection, writer.id)
        assert not bundles.read_policies(connection, writer.id, ["a"])
