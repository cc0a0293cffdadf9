"""The bulk of a panel, model or scenario: named tables as Parquet chunks, and policy rows."""

import io
import math
import threading
from collections import deque
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from datetime import timedelta
from itertools import chain, takewhile
from typing import Any

import polars as pl
import sqlalchemy as sa

from app.panels.prefetch import read_ahead
from app.store import layering, policy_writing, tables
from app.store.database import Connection, Database, now
from app.store.postgres import in_binary
from app.store.tables import bundles, chunks, layers, policy_rows
from app.vocabulary.errors import ConflictError, InvalidInputError, NotFoundError

FORMAT = 3
OWNERS = (tables.panels, tables.models, tables.scenarios)
ROWS = "rows"
"""The table of a panel, which is sorted by its kind's key."""
MOST_LAYERS = 64

_CHUNK_BYTES = 16 * 2**20
_BYTES_IN_A_TRANSACTION = 4 * 2**20
_POLICY_ROWS_AT_ONCE = 20_000
_POLICY_WRITERS = 2
"""Postgres gives a connection one core, and indexing the rows is most of the cost of storing a scenario."""
_CHUNKS_AT_ONCE, _CHUNKS_AHEAD = 4, 8
_IDS_IN_A_QUERY = 2_000
_ABANDONED_AFTER = timedelta(minutes=30)
_SWEPT = "Storing took so long that its first rows were swept away. Try again."
_PARQUET = in_binary(sa.select(chunks.c.parquet))


class BundleWriter:
    """Fills a new bundle in short transactions, so that heartbeats and requests get their turn."""

    def __init__(
        self, database: Database, data: dict[str, Any] | None = None, lease: str | None = None
    ) -> None:
        """A job gives its lease, so that its bundle is swept as soon as it loses that."""
        self._database = database
        self._layers: list[dict[str, Any]] = []
        with database.write_bulk() as connection:
            insert = bundles.insert().values(
                touched_at=now(connection), discarded=False, format=FORMAT, data=data, lease=lease
            )
            self.id: int = connection.execute(insert.returning(bundles.c.id)).scalar_one()

    def add_tables(self, frames: Mapping[str, pl.DataFrame], policies: Iterable[pl.DataFrame] = ()) -> None:
        """The tables are written in one thread, and the policies in others."""
        stopping = threading.Event()

        def write_tables() -> None:
            for name, frame in frames.items():
                self.add_pieces(name, takewhile(lambda _: not stopping.is_set(), _chunks(frame)))

        with ThreadPoolExecutor(1 + _POLICY_WRITERS, "store") as pool:
            tables_written, writing = pool.submit(write_tables), deque[Future[None]]()
            try:
                for piece in (
                    piece for batch in policies for piece in batch.iter_slices(_POLICY_ROWS_AT_ONCE)
                ):
                    if len(writing) == _POLICY_WRITERS:
                        writing.popleft().result()
                    writing.append(pool.submit(self._add_policies, piece))
                for each in (*writing, tables_written):
                    each.result()
            finally:
                stopping.set()

    def add_pieces(self, name: str, pieces: Iterable[pl.DataFrame]) -> None:
        """A whole table, which need never be in memory at once."""
        self._add_encoded(name, read_ahead(_encoded(pieces), _CHUNKS_AHEAD))

    def add_layer(self, name: str, base: int, pieces: Iterable[pl.DataFrame]) -> None:
        """The table is that of `base` with these rows added. `share` must follow."""
        self.add_pieces(name, pieces)
        with self._database.read() as connection:
            below = [*layers_below(connection, base, name), base]
        self._layers += [{"bundle": self.id, "name": name, "base": one} for one in below]

    def add_extension(self, name: str, base: int, pieces: Iterable[pl.DataFrame]) -> None:
        """A whole table, of which only the new rows are stored if it holds all those of `base` unchanged."""
        with self._database.read() as connection:
            can_share = has_room_for_a_layer(connection, base, name)
        if not can_share:
            return self.add_pieces(name, pieces)
        encoded: list[tuple[int, bytes]] = []

        def noted() -> Iterator[pl.DataFrame]:
            for piece in pieces:
                encoded.extend(_encoded([piece]))
                yield piece

        new = noted()
        first = next(new)
        old = read_chunks(self._database, base, name)
        more = layering.added(old, chain([first], new), interleave=_interleaves(name, first.columns))
        if more is not None:
            return self.add_layer(name, base, [pl.concat(more)])
        for _ in new:
            pass
        return self._add_encoded(name, encoded)

    def share(self, connection: Connection) -> None:
        """Hold on to the layers below, in a transaction that has seen that their panel still exists."""
        if self._layers:
            connection.execute(layers.insert(), self._layers)

    def _add_encoded(self, name: str, encoded: Iterable[tuple[int, bytes]]) -> None:
        waiting, size = [], 0
        for position, (rows, parquet) in enumerate(encoded):
            waiting.append(
                {"bundle": self.id, "name": name, "position": position, "rows": rows, "parquet": parquet}
            )
            if (size := size + len(parquet)) >= _BYTES_IN_A_TRANSACTION:
                self._insert_chunks(waiting)
                waiting, size = [], 0
        if waiting:
            self._insert_chunks(waiting)

    def _insert_chunks(self, rows: list[dict[str, Any]]) -> None:
        with self._writing() as connection:
            connection.execute(chunks.insert(), rows)

    def _add_policies(self, policies: pl.DataFrame) -> None:
        insert = policy_writing.prepare(self.id, policies, for_sqlite=self._database.is_sqlite)
        with self._writing() as connection:
            insert(connection)

    def keep(self, connection: Connection) -> int:
        """Give the id, for an owner to store in this same transaction."""
        touch = bundles.update().where(bundles.c.id == self.id, ~bundles.c.discarded)
        if not connection.execute(touch.values(touched_at=now(connection))).rowcount:
            raise ConflictError(_SWEPT)
        return self.id

    def discard_unless_kept(self) -> None:
        with self._database.write() as connection:
            connection.execute(
                bundles.update().where(bundles.c.id == self.id, _unowned()).values(discarded=True)
            )

    @contextmanager
    def _writing(self) -> Iterator[Connection]:
        with self._database.write_in_turn() as connection:
            if not connection.scalar(sa.select(sa.exists().where(bundles.c.id == self.id))):
                raise ConflictError(_SWEPT)
            yield connection
            # Last, since it locks the bundle's row against the other threads.
            self.keep(connection)


def _encoded(pieces: Iterable[pl.DataFrame]) -> Iterator[tuple[int, bytes]]:
    return ((chunk.height, encode(chunk)) for piece in pieces for chunk in _chunks(piece))


def _chunks(frame: pl.DataFrame) -> Iterator[pl.DataFrame]:
    """An empty table still gets a chunk, to carry its columns."""
    count = int(frame.estimated_size() // _CHUNK_BYTES) + 1
    rows = max(math.ceil(frame.height / count), 1)
    return (frame.slice(at, rows) for at in range(0, max(frame.height, 1), rows))


def encode(frame: pl.DataFrame) -> bytes:
    buffer = io.BytesIO()
    frame.write_parquet(buffer, compression="zstd", compression_level=1, statistics=False)
    return buffer.getvalue()


def read_data(connection: Connection, bundle: int) -> dict[str, Any]:
    return connection.scalar(sa.select(bundles.c.data).where(bundles.c.id == bundle)) or {}


def table_sizes(connection: Connection, bundle: int | None) -> dict[str, int]:
    """Rows by table name, for a model or scenario."""
    query = sa.select(chunks.c.name, sa.func.sum(chunks.c.rows)).where(chunks.c.bundle == bundle)
    return {name: int(rows) for name, rows in connection.execute(query.group_by(chunks.c.name))}


def layers_below(connection: Connection, bundle: int, name: str) -> list[int]:
    """Lowest first."""
    own = (layers.c.bundle == bundles.c.id) & (layers.c.name == name)
    query = sa.select(layers.c.base).select_from(bundles.outerjoin(layers, own)).order_by(layers.c.base)
    # A discarded bundle may have lost its list of layers, and its own rows alone are not the table.
    if not (found := connection.scalars(query.where(bundles.c.id == bundle, ~bundles.c.discarded)).all()):
        raise _gone(name)
    return [base for base in found if base is not None]


def has_room_for_a_layer(connection: Connection, bundle: int, name: str) -> bool:
    """Each layer slows reading a little, so now and then a table is stored whole again."""
    exists = connection.scalar(sa.select(sa.exists().where(chunks.c.bundle == bundle, chunks.c.name == name)))
    return bool(exists) and len(layers_below(connection, bundle, name)) + 1 < MOST_LAYERS


def _interleaves(name: str, columns: Collection[str]) -> bool:
    return name == ROWS and layering.KEY in columns


def _gone(name: str) -> NotFoundError:
    return NotFoundError(f"The table {name!r} does not exist, or was deleted while it was being read.")


def read_chunks(
    database: Database,
    bundle: int,
    name: str,
    customer: str | None = None,
    columns: Sequence[str] | None = None,
) -> Iterator[pl.DataFrame]:
    """A table, or one customer's rows of it, piece by piece, holding no connection in between.

    Of `columns`, those that it lacks are left out.
    """
    with database.read() as connection:
        below = layers_below(connection, bundle, name)
        interleave = bool(below) and _interleaves(name, schema_of(connection, bundle, name))
    if not interleave:
        for layer in (*below, bundle):
            yield from _own_chunks(database, layer, name, customer, columns)
        return
    keyed = columns if columns is None or layering.KEY in columns else [*columns, layering.KEY]
    each = [_own_chunks(database, layer, name, customer, keyed) for layer in (*below, bundle)]
    for piece in layering.interleaved(each):
        yield piece if keyed is columns else piece.drop(layering.KEY)


def _own_chunks(
    database: Database, bundle: int, name: str, customer: str | None, columns: Sequence[str] | None
) -> Iterator[pl.DataFrame]:
    of_table = (chunks.c.bundle == bundle) & (chunks.c.name == name)
    with database.read() as connection:
        count = connection.execute(sa.select(sa.func.count()).where(of_table)).scalar_one()
    for position in range(max(count, 1)):
        with database.read() as connection:
            parquet = connection.scalar(_PARQUET.where(of_table, chunks.c.position == position))
        if parquet is None:
            raise _gone(name)
        piece = pl.scan_parquet(parquet)
        if customer is not None:
            if "customer" not in piece.collect_schema():
                raise InvalidInputError(f"The table {name!r} is not by customer. Leave out `customer`.")
            piece = piece.filter(pl.col("customer") == customer)
        if columns is not None:
            piece = piece.select(column for column in columns if column in piece.collect_schema())
        yield piece.collect()


def schema_of(connection: Connection, bundle: int, name: str) -> dict[str, pl.DataType]:
    first = (chunks.c.bundle == bundle) & (chunks.c.name == name) & (chunks.c.position == 0)
    if (parquet := connection.scalar(_PARQUET.where(first))) is None:
        raise _gone(name)
    return dict(pl.read_parquet_schema(parquet))


def read_policies(connection: Connection, bundle: int, customers: Sequence[str]) -> dict[str, bytes]:
    found: dict[str, bytes] = {}
    query = sa.select(policy_rows.c.customer, policy_rows.c.record).where(policy_rows.c.bundle == bundle)
    for at in range(0, len(customers), _IDS_IN_A_QUERY):
        some = policy_rows.c.customer.in_(customers[at : at + _IDS_IN_A_QUERY])
        found.update(map(tuple, connection.execute(query.where(some)).all()))
    return found


def all_policies(database: Database, bundle: int) -> Iterator[pl.DataFrame]:
    """Batches of `customer` and `record`, holding no connection in between."""
    query = sa.select(policy_rows.c.customer, policy_rows.c.record).where(policy_rows.c.bundle == bundle)
    query, after = query.order_by(policy_rows.c.customer).limit(_POLICY_ROWS_AT_ONCE), ""
    while True:
        with database.read() as connection:
            found = connection.execute(query.where(policy_rows.c.customer > after)).all()
        if not found:
            return
        customers, stored = zip(*found, strict=True)
        yield pl.DataFrame({"customer": customers, "record": pl.Series(stored, dtype=pl.Binary)})
        after = customers[-1]


def read_table(database: Database, bundle: int, name: str) -> pl.DataFrame:
    return pl.concat(read_chunks(database, bundle, name))


def empty(connection: Connection, bundle: int) -> None:
    """Give its owner a bundle that holds nothing, and discard this one."""
    insert = bundles.insert().values(touched_at=now(connection), discarded=False, format=FORMAT)
    nothing = connection.execute(insert.returning(bundles.c.id)).scalar_one()
    for owner in OWNERS:
        connection.execute(owner.update().where(owner.c.bundle == bundle).values(bundle=nothing))
    connection.execute(bundles.update().where(bundles.c.id == bundle).values(discarded=True))


def thin(
    database: Database, bundle: int, name: str, columns: Collection[str] | None, *, keep_policies: bool
) -> None:
    """Leave only these columns of one table. It is done in place, so their readers notice nothing."""
    if not keep_policies:
        _delete_gradually(database, policy_rows.c.customer, bundle, _POLICY_ROWS_AT_ONCE)
    _delete_gradually(database, chunks.c.position, bundle, _CHUNKS_AT_ONCE, chunks.c.name != name)
    with database.read() as connection:
        positions = connection.scalars(sa.select(chunks.c.position).where(chunks.c.bundle == bundle)).all()
    for position in positions if columns else ():
        own = (chunks.c.bundle == bundle) & (chunks.c.name == name) & (chunks.c.position == position)
        written = 0
        while not written:
            with database.read() as connection:
                if (parquet := connection.scalar(_PARQUET.where(own))) is None:
                    return
            kept = [column for column in pl.read_parquet_schema(parquet) if column in (columns or ())]
            rest = pl.read_parquet(parquet, columns=kept)
            # The row count shows whether a customer was erased meanwhile.
            rewrite = chunks.update().where(own, chunks.c.rows == rest.height).values(parquet=encode(rest))
            with database.write_bulk() as connection:
                written = connection.execute(rewrite).rowcount
    with database.write() as connection:
        connection.execute(bundles.update().where(bundles.c.id == bundle).values(to_prune_since=None))


def sweep(database: Database) -> None:
    """Delete discarded bundles, and those whose writer died, a few rows at a time.

    A table that is a layer of a later panel stays until that panel goes.
    """
    is_shared = sa.exists().where(layers.c.base == bundles.c.id)
    is_spare = ~sa.exists().where(layers.c.base == chunks.c.bundle, layers.c.name == chunks.c.name)
    has_spare = bundles.c.id.in_(sa.select(chunks.c.bundle).where(is_spare))
    with database.write() as connection:
        held = sa.exists().where(tables.jobs.c.status == "running", tables.jobs.c.lease == bundles.c.lease)
        untouched = bundles.c.touched_at < now(connection) - _ABANDONED_AFTER
        abandoned = sa.case((bundles.c.lease.is_(None), untouched), else_=~held)
        connection.execute(bundles.update().where(abandoned, _unowned()).values(discarded=True))
        unwanted = sa.select(bundles.c.id).where(bundles.c.discarded)
        connection.execute(layers.delete().where(layers.c.bundle.in_(unwanted)))
        discarded = connection.scalars(unwanted.where(~is_shared | has_spare)).all()
    for bundle in discarded:
        _delete_gradually(database, policy_rows.c.customer, bundle, _POLICY_ROWS_AT_ONCE)
        _delete_gradually(database, chunks.c.position, bundle, _CHUNKS_AT_ONCE, is_spare)
        with database.write_bulk() as connection:
            connection.execute(bundles.delete().where(bundles.c.id == bundle, ~is_shared))


def _unowned() -> sa.ColumnElement[bool]:
    return sa.and_(*(~sa.exists().where(owner.c.bundle == bundles.c.id) for owner in OWNERS))


def _delete_gradually(
    database: Database, key: sa.Column[Any], bundle: int, at_once: int, *only: sa.ColumnElement[bool]
) -> None:
    of_bundle = sa.and_(key.table.c.bundle == bundle, *only)
    while True:
        with database.write_bulk() as connection:
            last = connection.scalar(sa.select(key).where(of_bundle).order_by(key).offset(at_once).limit(1))
            connection.execute(
                key.table.delete().where(of_bundle, sa.true() if last is None else key <= last)
            )
        if last is None:
            return
