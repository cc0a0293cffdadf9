"""Is the process alive, and can it do its work?"""

from fastapi import APIRouter

from app.api.common import Reply

router = APIRouter(tags=["operations"])


class Health(Reply):
    status: str
    """`ok`."""


@router.get("/healthz")
async def read_health() -> Health:
    """The process answers. It touches nothing else."""
    return Health(status="ok")
