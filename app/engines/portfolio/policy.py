"""The portfolio part of `/policy`."""

from app.engines.contract import Policy

POLICY: Policy | None = None
