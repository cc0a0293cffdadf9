"""A receiver of webhooks on loopback, which checks them with the scheme's reference library."""

import base64
import threading
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from standardwebhooks import Webhook, WebhookVerificationError

from tests.support.processes import wait_until

SECRET = "whsec_" + base64.b64encode(b"a secret of thirty-two bytes ...").decode()


class Receiver(ThreadingHTTPServer):
    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}/hook?token=hidden"
        self.status, self.requests, self.answering = 204, [], threading.Event()
        self.answering.set()
        self._verified = {}

    def events(self, secret=SECRET):
        """By `webhook-id`. Raises if any is not rightly signed."""
        return {
            headers["webhook-id"]: self.verify(headers, body, secret) for headers, body in [*self.requests]
        }

    def verify(self, headers, body, secret=SECRET):
        """Remembers what passed, because a signature expires five minutes after it was sent."""
        if (message := (secret, body, *headers.items())) not in self._verified:
            self._verified[message] = Webhook(secret).verify(body, headers)
        return self._verified[message]

    def heard(self, type_, count=1):
        def found():
            data = [event["data"] for event in self.events().values() if event["type"] == type_]
            return len(data) >= count and data

        return wait_until(found, what=type_)


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        length, status = int(self.headers["content-length"]), self.server.status
        if len(body := self.rfile.read(length)) < length:
            return
        with suppress(WebhookVerificationError):  # `events` raises it again, in the test's own thread.
            self.server.verify(dict(self.headers), body)
        self.server.requests.append((dict(self.headers), body))
        self.server.answering.wait()
        with suppress(ConnectionError):
            self.send_response(status)
            self.send_header("location", "/elsewhere")
            self.end_headers()

    def log_message(self, *_):
        pass


@contextmanager
def receiving():
    with Receiver() as receiver:
        threading.Thread(target=receiver.serve_forever, args=(0.05,), daemon=True).start()
        try:
            yield receiver
        finally:
            receiver.answering.set()
            receiver.shutdown()
