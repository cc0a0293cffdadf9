"""What an engine tells the web process: its panel, its bodies and how to answer `/policy`."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from app.panels.kinds import PanelKind
from app.panels.table import Layout
from app.vocabulary.schema import Schema

Json = dict[str, Any]


class Result(Schema):
    """The base of every model and scenario result. Its size must not grow with the customers."""

    summary: str
    """The finding or recommendation, in a few plain sentences."""


class PolicyPart(Schema):
    """The base of an engine's part of `/policy`. The service fills in these two fields."""

    scenario: str
    """The id of the scenario that this answer comes from."""
    holdout: bool = False
    """The customer is in the publication's control group and is to be left alone."""


@dataclass(frozen=True, slots=True)
class PolicyQuery:
    customer: str
    state: float | None = None
    segment: str | None = None


@dataclass(frozen=True)
class Policy:
    """How an engine with per-customer answers serves them."""

    part: type[PolicyPart]
    decide: Callable[[bytes | None, Any, PolicyQuery], Json | None]
    """(The customer's stored record or None, what `prepare` gave, the query) -> the part's own fields,
    or None for a customer that it cannot answer for. It runs on the event loop: microseconds only."""
    prepare: Callable[[Json], Any] = dict
    """Turns a scenario's `Outcome.serving` into what `decide` needs. Called once and cached."""
    withheld: Mapping[str, Any] = field(default_factory=dict)
    """What a held-out customer gets instead, by field of the part or column of `decisions`."""


def _accept(*_: object) -> None:
    """The schema's own validation is enough."""


@dataclass(frozen=True)
class Engine:
    name: str
    question: str
    """What it answers, in one line."""
    panel: PanelKind
    options: type[Schema]
    parameters: type[Schema]
    settings: type[Schema]
    model_result: type[Result]
    scenario_result: type[Result]
    policy: Policy | None = None
    check_options: Callable[[Any, Layout], None] = _accept
    """(options, the panel's layout): raises `InvalidInputError` at once, before a job is queued."""
    check_settings: Callable[[Any, Any | None], None] = _accept
    """(settings, the model's parameters, or None for a fitted one): likewise."""
