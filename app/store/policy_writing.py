"""Insert policy rows by the thousand, on the bare drivers, where the cost is all in handling each row."""

import sqlite3
import struct
from typing import Any, cast

import polars as pl
import psycopg

from app.store.database import Connection

_ROWS_IN_A_STATEMENT = 250
_COPY_START, _COPY_END = b"PGCOPY\n\xff\r\n\0" + bytes(8), b"\xff\xff"


def insert(connection: Connection, bundle: int, policies: pl.DataFrame) -> None:
    """`policies` has `customer` and `record`."""
    driver = connection.connection.driver_connection
    if isinstance(driver, sqlite3.Connection):
        _insert_in_sqlite(driver, bundle, policies)
    else:
        _copy_to_postgres(cast(psycopg.Connection[Any], driver), bundle, policies)


def _insert_in_sqlite(driver: sqlite3.Connection, bundle: int, policies: pl.DataFrame) -> None:
    cells: list[Any] = [None] * (2 * policies.height)
    # The driver looks for an adapter for each `bytes`, but takes a `bytearray` as it is.
    cells[::2], cells[1::2] = policies["customer"].to_list(), map(bytearray, policies["record"].to_list())
    for start in range(0, len(cells), 2 * _ROWS_IN_A_STATEMENT):
        some = cells[start : start + 2 * _ROWS_IN_A_STATEMENT]
        values = ",".join(["(?1,?,?)"] * (len(some) // 2))
        # OR FAIL spares each statement a journal of its own: an error rolls back the whole transaction.
        driver.execute(
            f"INSERT OR FAIL INTO policy_rows (bundle, customer, record) VALUES {values}", [bundle, *some]
        )


def _copy_to_postgres(driver: psycopg.Connection[Any], bundle: int, policies: pl.DataFrame) -> None:
    """In COPY's binary format, a row is its number of cells, and each cell's length and bytes."""
    customers, records = (_with_lengths(policies[name].cast(pl.Binary)) for name in ("customer", "record"))
    rows = pl.select(pl.lit(struct.pack(">hii", 3, 4, bundle)) + customers + records).to_series()
    statement = "COPY policy_rows (bundle, customer, record) FROM STDIN (FORMAT BINARY)"
    with driver.cursor() as cursor, cursor.copy(statement) as copy:
        copy.write(b"".join([_COPY_START, *rows.to_list(), _COPY_END]))


def _with_lengths(cells: pl.Series) -> pl.Series:
    sizes = cells.bin.size()
    lengths = {size: struct.pack(">i", size) for size in sizes.unique()}
    return sizes.replace_strict(lengths, return_dtype=pl.Binary) + cells
