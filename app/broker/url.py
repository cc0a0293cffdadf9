"""The one reading of the broker's URL. Kombu and redis-py each read its query in a way of their own."""

import ssl
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import parse_qsl, urlsplit

from app.vocabulary.errors import SetupError

# Without these, a frozen Redis blocks its callers for ever.
_TIMEOUTS = {"socket_timeout": 2, "socket_connect_timeout": 1}
_VERIFICATION = {"required": ssl.CERT_REQUIRED, "optional": ssl.CERT_OPTIONAL, "none": ssl.CERT_NONE}
_FLAGS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}


def _seconds(text: str) -> float:
    if not 0 < float(text) <= 86_400:
        raise ValueError(text)
    return float(text)


def _count(text: str) -> int:
    if not text.isdecimal():
        raise ValueError(text)
    return int(text)


def _file(text: str) -> str:
    if not Path(text).is_file():
        raise ValueError(text)
    return text


_FLAG = (lambda text: _FLAGS[text.lower()], "true or false")
_OPTIONS: dict[str, tuple[Callable[[str], Any], str]] = {
    "db": (_count, "a whole number"),
    "client_name": (str, "a name"),
    "health_check_interval": (_count, "a whole number of seconds"),
    "retry_on_timeout": _FLAG,
    "socket_connect_timeout": (_seconds, "a positive number of seconds"),
    "socket_keepalive": _FLAG,
    "socket_timeout": (_seconds, "a positive number of seconds"),
    "ssl_ca_certs": (_file, "a file on this machine"),
    "ssl_cert_reqs": (lambda text: _VERIFICATION[text.lower().removeprefix("cert_")], "required or none"),
    "ssl_certfile": (_file, "a file on this machine"),
    "ssl_check_hostname": _FLAG,
    "ssl_keyfile": (_file, "a file on this machine"),
}


@dataclass(frozen=True)
class BrokerUrl:
    address: str
    """With no query, and always `redis://`: `tls` decides."""
    options: dict[str, Any]
    tls: dict[str, Any] | None


def parse(url: str) -> BrokerUrl:
    if not url.startswith(("redis://", "rediss://")):
        raise SetupError("OUTLAY_BROKER_URL must be a redis:// or rediss:// URL.")
    try:
        parts = urlsplit(url)
        database = _count(parts.path.strip("/") or "0")
        if parts.port == 0 or parts.fragment:
            raise ValueError(url)
    except ValueError:
        raise SetupError(
            "OUTLAY_BROKER_URL is not a URL such as redis://:password@host:6379/0. "
            "In a password, write / as %2F, ? as %3F and # as %23."
        ) from None
    given = {name: _option(name, text) for name, text in parse_qsl(parts.query, keep_blank_values=True)}
    address = f"redis://{parts.netloc}/{given.pop('db', database)}"
    tls = {name: given.pop(name) for name in list(given) if name.startswith("ssl_")}
    if parts.scheme == "redis":
        if tls:
            raise SetupError(f"OUTLAY_BROKER_URL sets `{next(iter(tls))}`, so it must start with rediss://.")
        return BrokerUrl(address, _TIMEOUTS | given, None)
    verified = tls.setdefault("ssl_cert_reqs", ssl.CERT_REQUIRED) != ssl.CERT_NONE
    tls["ssl_check_hostname"] = verified and tls.get("ssl_check_hostname", True)
    return BrokerUrl(address, _TIMEOUTS | given, tls)


def _option(name: str, text: str) -> Any:
    if name not in _OPTIONS:
        raise SetupError(f"OUTLAY_BROKER_URL has no option `{name}`. It takes {', '.join(_OPTIONS)}.")
    read, wanted = _OPTIONS[name]
    try:
        return read(text)
    except (KeyError, ValueError):
        raise SetupError(f"In OUTLAY_BROKER_URL, `{name}` must be {wanted}.") from None
