"""What some tests need from the machine. Without it they skip with a reason; in CI they fail."""

import os

import psycopg
import pytest
import redis

from tests.support.processes import POSTGRES, REDIS, ROOT


def unavailable(reason):
    if os.environ.get("OUTLAY_REQUIRE_ALL"):
        pytest.fail(reason)
    pytest.skip(reason)


def shared_folder():
    folder = ROOT / os.environ.get("OUTLAY_SHARED", "../shared")
    if not (folder / "reference").is_dir():
        unavailable("the reference data is absent: set OUTLAY_SHARED to its folder")
    return folder.resolve()


def require_servers():
    """The Postgres and Redis in which tests make their own database and key prefix."""
    try:
        psycopg.connect(f"{POSTGRES}/postgres", connect_timeout=2).close()
        with redis.Redis.from_url(REDIS, socket_connect_timeout=2, socket_timeout=2, retry=None) as broker:
            broker.ping()
    except (psycopg.Error, redis.RedisError) as error:
        reason = type(error).__name__
        unavailable(f"no Postgres and Redis ({reason}): set OUTLAY_TEST_POSTGRES and OUTLAY_TEST_REDIS")
