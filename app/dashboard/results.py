"""Stored results, passed through their engine's views."""

import importlib
import importlib.util
import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

from app.api import queued
from app.api.dependencies import read_record
from app.api.downloads import result_table
from app.dashboard.generic import generic_view
from app.dashboard.views.contract import CustomerFacts, View, Views
from app.engines import engines
from app.engines.contract import Json
from app.store import publications, tables
from app.store.records import Record
from app.vocabulary.errors import NotFoundError
from app.vocabulary.schema import ASIDE
from app.web.service import Service

UNDRAWN = "This result's charts could not be drawn, so its figures are listed as they are stored."

_SEVERITY = {"fail": 0, "warn": 1, "pass": 2}
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Case:
    """A model or a scenario, with all that it rests on."""

    panel: Record | None
    model: Record
    scenario: Record | None = None

    @property
    def subject(self) -> Record:
        return self.scenario or self.model

    @property
    def checks(self) -> list[Json]:
        """Worst first. A scenario is no sounder than its model, so it carries those checks too, once."""
        owners = {"scenario": self.scenario, "model": self.model}
        found = {
            (check["name"], check["message"]): {**check, "of": noun}
            for noun, owner in owners.items()
            if owner
            for check in owner["checks"] or ()
            if not check["message"].startswith(ASIDE)
        }
        return sorted(found.values(), key=lambda check: _SEVERITY[check["status"]])

    def used(self, asked: Json) -> Json:
        """Its options or settings, without those that played no part."""
        unused, solved = views_of(self.model["engine"]).unused, self.scenario
        if unused is None or not self.subject["result"]:
            return asked
        names = unused(_model_result(self.model), _scenario_result(solved) if solved else None)
        return {name: value for name, value in asked.items() if name not in names}

    def view(self) -> View:
        return scenario_view(self.scenario) if self.scenario else model_view(self.model)


def model_case(service: Service, model_id: str) -> Case:
    model = queued.read_in_full(service, tables.models, model_id)
    return Case(model["panel"] and read_record(service, tables.panels, model["panel"]), model)


def scenario_case(service: Service, scenario_id: str) -> Case:
    scenario = queued.read_in_full(service, tables.scenarios, scenario_id)
    return replace(model_case(service, scenario["model"]), scenario=scenario)


def finished(case: Case) -> Case:
    publications.require_result(case.subject)
    return case


@cache
def views_of(engine: str) -> Views:
    name = f"{__package__}.views.{engine}"
    views: Views = importlib.import_module(name).VIEWS if importlib.util.find_spec(name) else Views()
    return views


def model_view(model: Record) -> View:
    return _drawn(views_of(model["engine"]).model, lambda: _model_result(model), model["result"])


def scenario_view(scenario: Record) -> View:
    draw = views_of(scenario["engine"]).scenario
    return _drawn(draw, lambda: _scenario_result(scenario), scenario["result"])


def customer_view(service: Service, case: Case, customer: str, part: Json) -> View:
    def rows(table: Any, owner: Record, name: str) -> list[Json]:
        try:
            pieces = result_table(service, table, owner["id"], name, customer)
        except NotFoundError:
            return []
        return [row for piece in pieces for row in piece.to_dicts()]

    def facts() -> CustomerFacts:
        return CustomerFacts(
            part=part,
            scenario=_scenario_result(case.subject),
            model=_model_result(case.model),
            scenario_rows=partial(rows, tables.scenarios, case.subject),
            model_rows=partial(rows, tables.models, case.model),
        )

    return _drawn(views_of(case.model["engine"]).customer, facts, part)


def suggested_settings(model: Record) -> Json:
    suggest = views_of(model["engine"]).suggest_settings
    return suggest(_model_result(model)) if suggest else {}


def _model_result(model: Record) -> Any:
    return engines()[model["engine"]].model_result.model_validate(model["result"])


def _scenario_result(scenario: Record) -> Any:
    return engines()[scenario["engine"]].scenario_result.model_validate(scenario["result"])


def _drawn(draw: Callable[[Any], View] | None, argument: Callable[[], Any], stored: Json) -> View:
    if draw is None:
        return generic_view(stored)
    try:
        return draw(argument())
    except Exception:
        # A fault in a chart must not hide the result, its checks or the way to roll it back.
        _log.exception("A view failed.")
        return replace(generic_view(stored), text=UNDRAWN)
