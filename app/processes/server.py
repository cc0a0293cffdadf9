"""Run the web process: `outlay serve`."""

import gc
import logging
import signal
import socket
import threading
from collections.abc import Callable

import uvicorn

from app.config import logs
from app.config.settings import Settings
from app.main import create_app
from app.processes.supervisor import Supervisor
from app.store import keys, migrate
from app.store.database import Database
from app.vocabulary.errors import SetupError
from app.web.access import is_loopback
from app.web.service import Service

log = logging.getLogger(__name__)


class _Server(uvicorn.Server):
    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        service: Service = self.config.app.state.service  # type: ignore[union-attr]
        service.watcher.close()
        await super().shutdown(sockets)

    def exit_after(self, wait: Callable[[str], None], url: str) -> None:
        try:
            wait(url)
        finally:
            self.should_exit = True


def serve(settings: Settings, host: str, port: int, until: Callable[[str], None] | None = None) -> None:
    """`until` is called on a thread with the address, and the service ends when it returns."""
    logs.configure(settings.log_level)
    database = Database(settings.store_url)
    migrate.prepare(database)
    with database.read() as connection:
        if not is_loopback(host) and all(key["revoked_at"] for key in keys.every(connection)):
            raise SetupError(
                f"With no API key the service listens on loopback only, not on {host}. "
                "Make one with `outlay keys create NAME --scope admin`."
            )
        version = ".".join(map(str, connection.dialect.server_version_info or ()))
    app = create_app(settings)
    app.state.service.dispatcher.check()
    config = uvicorn.Config(
        app,
        host=host,
        port=port,
        log_config=None,
        access_log=False,
        timeout_keep_alive=settings.keep_alive_seconds,
        timeout_graceful_shutdown=int(settings.drain_seconds) + 1,
    )
    supervisor = None if settings.broker_url else Supervisor(settings, database)
    # uvicorn raises the signal again once it has drained, and the worker has yet to.
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: None)
    with _listen(host, port) as listener:
        url = f"http://{f'[{host}]' if ':' in host else host}:{listener.getsockname()[1]}{settings.root_path}"
        store = f"{connection.dialect.name} {version}"
        log.info(f"Outlay is at {url}, with its dashboard at {url}/ui", extra={"database": store})
        server = _Server(config)
        # Each full collection would walk all that is imported, and stop look-ups for a tenth of a second.
        gc.freeze()
        if until:
            threading.Thread(target=server.exit_after, args=(until, url), daemon=True).start()
        if supervisor:
            supervisor.start()
        try:
            server.run([listener])
        finally:
            if supervisor:
                supervisor.stop()
            database.close()


def _listen(host: str, port: int) -> socket.socket:
    try:
        return socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except OSError as error:
        raise SetupError(
            f"Cannot listen on {host} port {port}: {error.strerror}. Try another --port."
        ) from None
