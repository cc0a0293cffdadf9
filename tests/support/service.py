"""A whole service on loopback inside the test process: quick to start, and kernels compile once."""

import socket
import threading
from contextlib import contextmanager

import uvicorn

from app.client import Client
from app.main import create_app
from app.store import migrate
from tests.support.processes import wait_until
from workers import embedded
from workers.runtime.runner import Runner
from workers.upkeep.rounds import Upkeep


@contextmanager
def running_service(settings, *, worker=True):
    """Yields a `Client`, with `.url`, the web process's `.service` and the worker's `.runner` attached."""
    runner = Runner(settings)
    migrate.upgrade(runner.database)
    app = create_app(settings)
    server = uvicorn.Server(uvicorn.Config(app, log_config=None, access_log=False))
    upkeep = Upkeep(runner)
    stopping = threading.Event()
    with socket.create_server(("127.0.0.1", 0)) as listener:
        url = f"http://127.0.0.1:{listener.getsockname()[1]}"
        threads = [threading.Thread(target=server.run, args=([listener],), daemon=True)]
        if worker:
            upkeep.start()
            threads.append(threading.Thread(target=embedded.poll, args=(runner, stopping), daemon=True))
        for thread in threads:
            thread.start()
        try:
            wait_until(lambda: server.started, what="the server's start")
            with Client(url) as client:
                client.url, client.service, client.runner = url, app.state.service, runner
                yield client
        finally:
            server.should_exit = True
            stopping.set()
            runner.leave.set()
            for thread in threads:
                thread.join(30)
            upkeep.stop()
            runner.database.close()
