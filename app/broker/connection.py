"""Celery, configured by Outlay's settings and by nothing else on the machine."""

import os
import ssl
from typing import Any

import redis
from celery import Celery
from celery.loaders.base import BaseLoader

from app.broker import url as broker_url
from app.config.settings import Settings
from app.vocabulary.errors import SetupError

QUEUE = "jobs"


class _Loader(BaseLoader):
    """Celery's own would put the current folder first on the path, where another `workers` may be."""

    def import_from_cwd(self, module: str, imp: Any = None, package: str | None = None) -> Any:
        return self.import_module(module, package=package)


def make_celery(settings: Settings) -> Celery:
    # They are meant for some other application, and Celery would let them win.
    for name in [name for name in os.environ if name.startswith("CELERY_")]:
        del os.environ[name]
    url = broker_url.parse(settings.broker_url or "")
    celery = Celery("outlay", broker=url.address, loader=_Loader, fixups=[], set_as_current=False)
    celery.conf.update(
        task_default_queue=QUEUE,
        task_ignore_result=True,
        task_publish_retry=False,
        broker_use_ssl=url.tls,
        broker_transport_options={
            "global_keyprefix": settings.broker_prefix,
            "max_retries": 0,
            **url.options,
        },
    )
    return celery


def messages_waiting(celery: Celery) -> int | None:
    """Asked the way that messages are sent. None in an outage; an error if waiting will not help."""
    try:
        with celery.connection_for_write() as connection:
            channel: Any = connection.default_channel
            return int(channel.client.llen(QUEUE))
    except Exception as error:  # kombu, redis and sockets each raise their own kinds
        _raise_if_refused(error)
        return None


def _raise_if_refused(error: BaseException | None) -> None:
    while error:
        if isinstance(error, redis.AuthenticationError):
            raise SetupError("Redis refused the user name or password in OUTLAY_BROKER_URL.")
        if isinstance(error, redis.exceptions.NoPermissionError) or "DB index" in str(error):
            raise SetupError(f"Redis refused what OUTLAY_BROKER_URL asks: {error}")
        if isinstance(error, ssl.SSLCertVerificationError):
            raise SetupError(
                f"Redis's certificate is not trusted: {error.verify_message.rstrip('.')}. "
                "Name its authority in OUTLAY_BROKER_URL with `?ssl_ca_certs=FILE`; see docs/deployment.md."
            )
        error = error.__cause__ or error.__context__
