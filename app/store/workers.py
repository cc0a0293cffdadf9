"""Which workers are alive."""

import secrets
import socket
from collections.abc import Sequence
from datetime import datetime, timedelta

import sqlalchemy as sa

from app.store.database import Connection, now
from app.store.tables import workers

_FORGOTTEN_AFTER = timedelta(days=1)


def new_name() -> str:
    return f"{socket.gethostname()}/{secrets.token_hex(4)}"


def sign_in(connection: Connection, names: Sequence[str]) -> None:
    moment = now(connection)
    sign_out(connection, names)
    connection.execute(workers.insert(), [{"id": name, "seen_at": moment} for name in names])


def sign_out(connection: Connection, names: Sequence[str]) -> None:
    connection.execute(workers.delete().where(workers.c.id.in_(names)))


def forget_the_dead(connection: Connection) -> None:
    connection.execute(workers.delete().where(workers.c.seen_at < now(connection) - _FORGOTTEN_AFTER))


def count_alive(connection: Connection, seconds: float, host: str | None = None) -> int:
    alive = sa.select(sa.func.count()).where(workers.c.seen_at > now(connection) - timedelta(seconds=seconds))
    if host:
        alive = alive.where(workers.c.id.startswith(f"{host}/", autoescape=True))
    return connection.execute(alive).scalar_one()


def last_seen(connection: Connection, name: str) -> datetime | None:
    seen: datetime | None = connection.scalar(sa.select(workers.c.seen_at).where(workers.c.id == name))
    return seen
