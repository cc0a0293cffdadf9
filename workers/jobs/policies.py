"""The batches that `Outcome.policies` takes."""

from collections.abc import Callable, Iterator, Sequence

import polars as pl

from workers.solvers.numerics.threads import blocks

_RECORDS_AT_ONCE = 20_000


def policy_batches(
    customers: pl.Series, encode: Callable[[slice], Sequence[bytes]]
) -> Iterator[pl.DataFrame]:
    """`encode` gives the records of a slice of the customers, so only one batch is in memory at a time."""
    for block in blocks(len(customers), _RECORDS_AT_ONCE):
        yield pl.DataFrame(
            {"customer": customers[block], "record": pl.Series(encode(block), dtype=pl.Binary)}
        )
