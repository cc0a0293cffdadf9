"""The settings of what workers do beside their jobs: retention, and webhooks."""

import base64
from typing import Literal, Self, get_args
from urllib.parse import urlsplit

from pydantic import Field, SecretStr, model_validator
from pydantic_settings import BaseSettings

from app.vocabulary.errors import SetupError

EventType = Literal["job.failed", "run.held", "scenario.published", "readout.completed"]

_KEY_BYTES = range(24, 65)


class UpkeepSettings(BaseSettings):
    keep_panel_versions: int | None = Field(None, ge=1)
    keep_models: int | None = Field(None, ge=1)
    keep_publications: int | None = Field(None, ge=1)
    keep_days: float | None = Field(None, gt=0, le=36_500)

    webhook_urls: SecretStr = SecretStr("")
    webhook_secret: SecretStr = SecretStr("")
    webhook_events: str = " ".join(get_args(EventType))
    webhook_retry_seconds: float = Field(5, gt=0, le=3600)

    @model_validator(mode="after")
    def _webhooks_can_be_sent(self) -> Self:
        for place, address in enumerate(self.webhook_addresses, 1):
            if not _is_web_address(address):
                raise SetupError(f"Address {place} of OUTLAY_WEBHOOK_URLS is not an http:// or https:// URL.")
        if self.webhook_addresses and not self.webhook_keys:
            raise SetupError(
                "OUTLAY_WEBHOOK_URLS needs OUTLAY_WEBHOOK_SECRET. "
                "Make one with: echo whsec_$(openssl rand -base64 32)"
            )
        if unknown := self.webhook_types - set(get_args(EventType)):
            raise SetupError(
                f"OUTLAY_WEBHOOK_EVENTS has {min(unknown)!r}. Choose from {', '.join(get_args(EventType))}."
            )
        return self

    @property
    def webhook_addresses(self) -> list[str]:
        return list(dict.fromkeys(self.webhook_urls.get_secret_value().split()))

    @property
    def webhook_keys(self) -> list[bytes]:
        """Several while one replaces another."""
        return [_key(secret) for secret in self.webhook_secret.get_secret_value().split()]

    @property
    def webhook_types(self) -> set[str]:
        return set(self.webhook_events.replace(",", " ").split())


def _is_web_address(address: str) -> bool:
    try:
        parts = urlsplit(address)
        return parts.scheme in ("http", "https") and bool(parts.hostname) and parts.port != 0
    except ValueError:
        return False


def _key(secret: str) -> bytes:
    try:
        key = base64.b64decode(secret.removeprefix("whsec_"), validate=True)
    except ValueError:
        key = b""
    if len(key) not in _KEY_BYTES:
        raise SetupError("OUTLAY_WEBHOOK_SECRET must be whsec_ followed by 24 to 64 bytes in base64.")
    return key
