"""Insert policy rows by the thousand, on the bare drivers, where the cost is all in handling each row."""

import sqlite3
import struct
from collections.abc import Callable
from functools import partial
from typing import Any, cast

import polars as pl
import psycopg

from app.store.database import Connection

_ROWS_IN_A_STATEMENT = 250
_COPY_START, _COPY_END = b"PGCOPY\n\xff\r\n\0" + bytes(8), b"\xff\xff"


def prepare(bundle: int, policies: pl.DataFrame, *, for_sqlite: bool) -> Callable[[Connection], None]:
    """`policies` has `customer` and `record`. What this gives inserts them, and does little else."""
    if for_sqlite:
        cells: list[Any] = [None] * (2 * policies.height)
        # The driver looks for an adapter for each `bytes`, but takes a `bytearray` as it is.
        cells[::2], cells[1::2] = policies["customer"].to_list(), map(bytearray, policies["record"].to_list())
        return partial(_insert_in_sqlite, bundle, cells)
    # In COPY's binary format, a row is its number of cells, and each cell's length and bytes.
    customers, records = (_with_lengths(policies[name].cast(pl.Binary)) for name in ("customer", "record"))
    rows = pl.select(pl.lit(struct.pack(">hii", 3, 4, bundle)) + customers + records).to_series()
    return partial(_copy_to_postgres, b"".join([_COPY_START, *rows.to_list(), _COPY_END]))


def _insert_in_sqlite(bundle: int, cells: list[Any], connection: Connection) -> None:
    driver = cast(sqlite3.Connection, connection.connection.driver_connection)
    for start in range(0, len(cells), 2 * _ROWS_IN_A_STATEMENT):
        some = cells[start : start + 2 * _ROWS_IN_A_STATEMENT]
        values = ",".join(["(?1,?,?)"] * (len(some) // 2))
        # OR FAIL spares each statement a journal of its own: an error rolls back the whole transaction.
        driver.execute(
            f"INSERT OR FAIL INTO policy_rows (bundle, customer, record) VALUES {values}", [bundle, *some]
        )


def _copy_to_postgres(rows: bytes, connection: Connection) -> None:
    driver = cast(psycopg.Connection[Any], connection.connection.driver_connection)
    statement = "COPY policy_rows (bundle, customer, record) FROM STDIN (FORMAT BINARY)"
    with driver.cursor() as cursor, cursor.copy(statement) as copy:
        copy.write(rows)


def _with_lengths(cells: pl.Series) -> pl.Series:
    sizes = cells.bin.size()
    lengths = {size: struct.pack(">i", size) for size in sizes.unique()}
    return sizes.replace_strict(lengths, return_dtype=pl.Binary) + cells
