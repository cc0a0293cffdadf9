"""The service behind `outlay.local()`, which lasts as long as the process that started it wants it."""

import json
import os
import sys

from app.config.settings import Settings
from app.processes import server


def serve(settings: Settings, *, is_temporary: bool) -> None:
    def announce_and_wait(url: str) -> None:
        temporary = [str(settings.data)] if is_temporary else []
        print(json.dumps({"url": url, "temporary": temporary}), flush=True)
        # Returns at a line, or when the pipe closes because its other end was killed.
        os.read(sys.stdin.fileno(), 1)

    server.serve(settings, "127.0.0.1", 0, until=announce_and_wait)
