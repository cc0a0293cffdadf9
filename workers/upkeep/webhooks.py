"""Send webhooks, signed by the Standard Webhooks scheme. It runs beside jobs, so no fit delays the news."""

import base64
import hashlib
import hmac
import json
import logging
import threading
import time
from collections.abc import Sequence

import httpx

from app import __version__
from app.config.settings import Settings
from app.store import webhooks
from app.store.database import Database
from app.store.records import Record

log = logging.getLogger(__name__)
# It would log each address, and many hold a token.
logging.getLogger("httpx").setLevel(logging.WARNING)

_LONGEST_SECONDS = 15


def signatures(keys: Sequence[bytes], webhook_id: str, timestamp: int, body: bytes) -> str:
    signed = f"{webhook_id}.{timestamp}.".encode() + body
    return " ".join(f"v1,{base64.b64encode(hmac.digest(key, signed, 'sha256')).decode()}" for key in keys)


class Sender:
    """For one address, which the database knows only by its digest and host."""

    def __init__(
        self, settings: Settings, database: Database, address: str, stopping: threading.Event
    ) -> None:
        self._settings, self._database, self._address, self._stopping = settings, database, address, stopping
        self.receiver = hashlib.sha256(address.encode()).hexdigest()
        self.host = httpx.URL(address).netloc.decode()

    def send_due(self) -> None:
        with self._database.read() as connection:
            if not webhooks.next_due(connection, self.receiver):
                return
        timeout = min(_LONGEST_SECONDS, self._settings.lease_seconds / 2)
        with httpx.Client(timeout=timeout, follow_redirects=False) as client:
            while not self._stopping.is_set():
                with self._database.write() as connection:
                    webhook = webhooks.take(connection, self.receiver, self._settings.lease_seconds)
                if not webhook:
                    return
                if error := self._post(client, webhook):
                    log.warning(
                        "A webhook was not delivered", extra={"job_id": webhook["job"], "error": error}
                    )
                with self._database.write() as connection:
                    webhooks.settle(connection, webhook, error, self._settings.webhook_retry_seconds)

    def _post(self, client: httpx.Client, webhook: Record) -> str | None:
        """What went wrong, if anything."""
        event = {
            "type": webhook["type"],
            "timestamp": webhook["created_at"].isoformat(),
            "data": webhook["data"],
        }
        body, timestamp = json.dumps(event, separators=(",", ":")).encode(), int(time.time())
        headers = {
            "content-type": "application/json",
            "user-agent": f"Outlay/{__version__}",
            "webhook-id": webhook["id"],
            "webhook-timestamp": str(timestamp),
            "webhook-signature": signatures(self._settings.webhook_keys, webhook["id"], timestamp, body),
        }
        try:
            with client.stream("POST", self._address, content=body, headers=headers) as reply:
                return None if reply.is_success else f"{self.host} answered {reply.status_code}."
        except httpx.TimeoutException:
            return f"{self.host} did not answer in time."
        except httpx.ConnectError as error:
            return f"{self.host} could not be reached: {error}"
        except httpx.HTTPError as error:
            return f"{self.host} gave no proper answer ({type(error).__name__})."
