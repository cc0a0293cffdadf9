"""Retention by count and age. A pruned panel, model or scenario keeps its record and loses its bulk.

It is marked first, so that no new work can ask for it. `workers.upkeep.pruning` removes the bulk afterwards.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from datetime import datetime, timedelta
from typing import Any

import sqlalchemy as sa

from app.config.upkeep import UpkeepSettings
from app.store.database import Connection, now
from app.store.jobs import OPEN
from app.store.tables import bundles, jobs, models, panels, publications, readouts, scenarios, schedule_runs

_MOST_AT_ONCE = 500


def mark(connection: Connection, settings: UpkeepSettings) -> None:
    """Scenarios go first, which frees their models, and those their panels."""
    by_age = 1 if settings.keep_days else None
    counts = (settings.keep_publications, settings.keep_models, settings.keep_panel_versions)
    if not (by_age or any(counts)):
        return
    # What was the newest when a running job began may be what that job is working on.
    cutoff = now(connection) - timedelta(days=settings.keep_days or 0)
    cutoff = min(cutoff, _oldest_running(connection) or cutoff)
    for step, count in zip((_mark_published, _mark_models, _mark_panels), counts, strict=True):
        if kept := count or by_age:
            step(connection, kept, cutoff)


def due(connection: Connection) -> Sequence[int]:
    """The marked bundles that no job can still be reading."""
    marked = sa.select(bundles.c.id).where(bundles.c.to_prune_since.is_not(None), ~bundles.c.discarded)
    if since := _oldest_running(connection):
        marked = marked.where(bundles.c.to_prune_since < since)
    return connection.scalars(marked).all()


def _oldest_running(connection: Connection) -> datetime | None:
    query = sa.select(sa.func.min(jobs.c.started_at)).where(jobs.c.status == "running")
    started: datetime | None = connection.scalar(query)
    return started


def _mark_published(connection: Connection, count: int, cutoff: datetime) -> None:
    column = publications.c
    query = sa.select(column.scenario, column.created_at, column.market, column.engine, column.live)
    rows = connection.execute(query.order_by(column.seq.desc())).all()
    kept = _wanted_scenarios(connection)
    for series in _series(rows):
        kept |= _kept(series, count + series[0].live, cutoff)
    published = _whole(scenarios).where(scenarios.c.id.in_(sa.select(column.scenario)))
    _mark(connection, scenarios, set(connection.scalars(published)) - kept)


def _mark_models(connection: Connection, count: int, cutoff: datetime) -> None:
    """A model takes its unpublished scenarios along. One with supplied parameters is never pruned."""
    query = _whole(models).add_columns(models.c.created_at, models.c.engine, panels.c.name).join(panels)
    rows = connection.execute(query.order_by(models.c.seq.desc())).all()
    kept = {one for series in _series(rows) for one in _kept(series, count, cutoff)}
    is_needed = (
        scenarios.c.id.in_(sa.select(publications.c.scenario))
        | scenarios.c.id.in_(_wanted_scenarios(connection))
        | (scenarios.c.created_at >= cutoff)
        | _is_open(scenarios)
    )
    kept |= set(
        connection.scalars(sa.select(scenarios.c.model).where(scenarios.c.pruned_at.is_(None), is_needed))
    )
    marked = _mark(connection, models, {row.id for row in rows} - kept)
    theirs = connection.scalars(_whole(scenarios).where(scenarios.c.model.in_(marked))).all()
    for at in range(0, len(theirs), _MOST_AT_ONCE):
        _mark(connection, scenarios, theirs[at : at + _MOST_AT_ONCE])


def _mark_panels(connection: Connection, count: int, cutoff: datetime) -> None:
    query = _whole(panels).add_columns(panels.c.created_at, panels.c.name, panels.c.kind)
    rows = connection.execute(query.order_by(panels.c.seq.desc())).all()
    kept: set[str | None] = {one for series in _series(rows) for one in _kept(series, count, cutoff)}
    solvable = models.c.pruned_at.is_(None) & (models.c.bundle.is_not(None) | _is_open(models))
    kept |= set(connection.scalars(sa.select(models.c.panel).where(solvable)))
    kept |= set(connection.scalars(sa.select(readouts.c.panel).where(_is_open(readouts))))
    _mark(connection, panels, {row.id for row in rows} - kept)


def _series(rows: Iterable[Any]) -> Iterable[list[Any]]:
    """Rows are an id, a time, and two columns that say which series they belong to."""
    found = defaultdict(list)
    for row in rows:
        found[row[2], row[3]].append(row)
    return found.values()


def _kept(newest_first: list[Any], count: int, cutoff: datetime) -> set[str]:
    """The newest few, and all that were replaced after `cutoff`."""
    kept: set[str] = set()
    replaced_at = cutoff
    for row in newest_first:
        if len(kept) < count or replaced_at >= cutoff:
            kept.add(row[0])
        replaced_at = row.created_at
    return kept


def _wanted_scenarios(connection: Connection) -> set[str]:
    """Those that a read-out is to score, and each schedule's latest, which may await a decision."""
    runs = schedule_runs.alias().c
    latest = sa.select(sa.func.max(runs.seq)).where(runs.scenario.is_not(None)).group_by(runs.schedule)
    query = sa.union(
        sa.select(schedule_runs.c.scenario).where(schedule_runs.c.seq.in_(latest)),
        sa.select(readouts.c.scenario).where(_is_open(readouts), readouts.c.scenario.is_not(None)),
    )
    return set(connection.scalars(query))


def _whole(table: sa.Table) -> sa.Select[Any]:
    return sa.select(table.c.id).where(table.c.pruned_at.is_(None), table.c.bundle.is_not(None))


def _is_open(table: sa.Table) -> sa.ColumnElement[bool]:
    return table.c.job.in_(sa.select(jobs.c.id).where(jobs.c.status.in_(OPEN)))


def _mark(connection: Connection, table: sa.Table, record_ids: Iterable[str]) -> list[str]:
    some, moment = sorted(record_ids)[:_MOST_AT_ONCE], now(connection)
    if some:
        theirs = sa.select(table.c.bundle).where(table.c.id.in_(some))
        connection.execute(table.update().where(table.c.id.in_(some)).values(pruned_at=moment))
        connection.execute(bundles.update().where(bundles.c.id.in_(theirs)).values(to_prune_since=moment))
    return some
