"""Insert policy rows by the thousand, on the bare drivers, where the cost is all in handling each row."""

import sqlite3
from itertools import repeat
from typing import Any, cast

import polars as pl
import psycopg

from app.store.database import Connection

_ROWS_IN_A_STATEMENT = 250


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
    statement = "COPY policy_rows (bundle, customer, record) FROM STDIN (FORMAT BINARY)"
    with driver.cursor() as cursor, cursor.copy(statement) as copy:
        copy.set_types(["int4", "text", "bytea"])
        for row in zip(repeat(bundle), policies["customer"].to_list(), policies["record"].to_list()):
            copy.write_row(row)
