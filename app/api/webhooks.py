"""`/webhooks`: what was sent to the operator's addresses. No request can name an address."""

from typing import Any

from fastapi import APIRouter

from app.api.dependencies import Page, PagingDep, Resource, ServiceDep, WriterDep, read_record
from app.config.upkeep import EventType
from app.store import jobs, tables, webhooks

router = APIRouter(prefix="/webhooks")


class WebhookReply(Resource):
    """One event for one address. Its id is sent as `webhook-id`."""

    type: EventType
    """What happened."""
    data: dict[str, Any]
    """What the receiver is told of it."""
    host: str
    """Where it goes."""
    job: str
    """The job that sends it, which counts the attempts."""
    status: jobs.Status
    """That job's status: `queued` until it is delivered or given up."""
    error: str | None
    """Why the last attempt failed."""


@router.get("", response_model=Page[WebhookReply])
def list_webhooks(paging: PagingDep, status: jobs.Status | None = None, type: EventType | None = None) -> Any:
    return paging.of(tables.webhooks, status=status, type=type)


@router.get("/{id}", response_model=WebhookReply)
def read_webhook(id: str, service: ServiceDep) -> Any:
    return read_record(service, tables.webhooks, id)


@router.post("/{id}/resend", response_model=WebhookReply)
def resend_webhook(id: str, writer: WriterDep) -> Any:
    """Send it again now, under the same id, with a full set of retries."""
    return writer.once(None, lambda connection: WebhookReply.model_validate(webhooks.resend(connection, id)))
