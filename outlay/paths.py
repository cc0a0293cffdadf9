"""Ids and names as the paths of requests."""

from collections.abc import Mapping
from typing import Any
from urllib.parse import quote

Ref = str | Mapping[str, Any]
"""An id, or the reply that has it."""


def id_of(resource: Ref) -> str:
    found = resource.get("id") if isinstance(resource, Mapping) else resource
    if not isinstance(found, str):
        raise TypeError(f"Give an id, or a reply that has one, not this {type(resource).__name__}.")
    return found


def segment(text: object) -> str:
    """Text as one step of a path. Dots are escaped too, or the id `..` would climb it."""
    return quote(str(text), safe="").replace(".", "%2E")


def path_of(resource: Ref, collection: str | None = None) -> str:
    """An id begins with the kind of thing that it names."""
    name = id_of(resource)
    return f"/{collection or segment(name.partition('_')[0]) + 's'}/{segment(name)}"
