"""A scenario's settings and a model's current practice, in the terms of the paper's two controls."""

from dataclasses import replace

import numpy as np
import polars as pl

from app.engines.portfolio.settings import PortfolioSettings
from app.panels.calendar import Calendar
from workers.jobs.contract import Model
from workers.jobs.portfolio import stored
from workers.jobs.portfolio.fitting.paper.fit import panel_facts
from workers.jobs.portfolio.history import read_history
from workers.jobs.portfolio.practice import PRACTICE, USUAL_YEAR, practice_table, replay_of, replayed_periods
from workers.jobs.portfolio.solving import channel_settings
from workers.jobs.portfolio.solving.paper.setup import Setup, prepare
from workers.solvers.errors import SolverError


def setup_for(model: Model, settings: PortfolioSettings) -> Setup:
    loaded, coming = stored.load(model), model.data.get("coming", {"unit": "index", "origin": 1})
    direct, per_year = loaded.facts.names.get("effort", "effort"), model.result.periods_per_year
    recent = loaded.customers.recent_effort
    if model.panel is None or model.options is None:
        replay = None if recent is None else recent[None].astype(np.float32)
    else:
        if "coming" in model.data:
            practice = model.table(PRACTICE)
        else:
            # Stored format 1 kept only the mean of three periods, but its panel is still there.
            history = read_history(model.panel(), model.options)
            periods = replayed_periods(int(history.rows.periods[-1]) + 1, per_year)
            practice, coming = (
                practice_table(history, {direct: direct}, periods),
                panel_facts(history.panel)["coming"],
            )
            loaded = replace(
                loaded,
                facts=loaded.facts.model_copy(update={"mass_year": history.last_year("mass", periods)}),
            )
        if len(loaded.departed):
            practice = practice.filter(~pl.col("customer").is_in(loaded.departed.implode()))
        replay = replay_of(practice, direct)
    plain = _for_two_controls(settings, loaded.facts, min(round(per_year or USUAL_YEAR), 156))
    return prepare(loaded, plain, Calendar.model_validate(coming), replay)


def _for_two_controls(settings: PortfolioSettings, facts: stored.Facts, year: int) -> PortfolioSettings:
    direct, medium = (facts.names.get(lever, lever) for lever in ("effort", "mass"))
    channel_settings.require_channels(settings, [direct, medium])
    own, mass, horizon = (
        channel_settings.own_terms(settings, direct),
        channel_settings.mass_terms(settings, medium),
        settings.horizon or max(year, 1),
    )
    if (money := channel_settings.own_terms(settings, medium).budget) is not None:
        most = (money / mass.cost.scale) ** (1 / mass.cost.power)
        if (mass.min or 0) > most:
            raise SolverError(
                f"The budget of `{medium}`, {money:,.2f}, cannot cover its `min` of {mass.min:,.2f}."
            )
        seen = facts.mass_range.max if facts.mass_range else np.inf
        mass = mass.model_copy(update={"max": min(most, seen if mass.max is None else mass.max)})
    if own.budget is not None and facts.mass_range:
        raise SolverError(
            f"The paper's dynamics have one budget for `{direct}` and `{medium}` together. Use `budget`, or "
            "fit with "
            '`dynamics` set to "learned".'
        )
    caps = [
        settings.budget,
        own.budget,
        None if settings.total_budget is None else settings.total_budget / horizon,
    ]
    return settings.model_copy(
        update={
            "effort": channel_settings.effort_terms(settings, direct),
            "mass": mass,
            "do_not_contact": settings.do_not_contact + own.do_not_contact,
            "budget": min((cap for cap in caps if cap is not None), default=None),
            "horizon": horizon,
        }
    )
