"""Schedules and their runs."""

from functools import cache
from zoneinfo import available_timezones

from cronsim import CronSim
from fastapi import Request, Response

from app.api.dependencies import read_record
from app.dashboard import forms
from app.dashboard.pages.frame import page, page_router
from app.dashboard.pages.reading import CHOICES, ReaderDep
from app.schedules.refits import Tolerance
from app.store import tables
from app.store.publications import DEFAULT_MARKET
from app.store.records import Record

router = page_router("/ui/schedules")


@router.get("")
def list_schedules(request: Request, read: ReaderDep) -> Response:
    listing = read.listing(tables.schedules)
    return page(request, "schedules.html", listing=listing | {"rows": list(map(_worded, listing["rows"]))})


@router.get("/new")
def schedule_form(request: Request, read: ReaderDep, scenario: str | None = None) -> Response:
    solved = read.linked(read.newest(tables.scenarios, CHOICES, status="succeeded", id=scenario))
    live = read.newest(tables.publications, 1, scenario=scenario, live=True) if scenario else []
    return page(
        request,
        "new_schedule.html",
        scenarios=[found for found in solved if found["of"]["panel"]],
        market=live[0]["market"] if live else DEFAULT_MARKET,
        form=forms.plain_form(Tolerance),
        timezones=_timezones(),
    )


@router.get("/{id}")
def show_schedule(id: str, request: Request, read: ReaderDep) -> Response:
    [schedule] = read.linked([read_record(read.service, tables.schedules, id)])
    runs = read.listing(tables.schedule_runs, schedule=id)
    return page(request, "schedule.html", schedule=_worded(schedule), listing=runs)


def _worded(schedule: Record) -> Record:
    return {**schedule, "when": CronSim(schedule["cron"], schedule["created_at"]).explain()}


@cache
def _timezones() -> list[str]:
    return sorted(available_timezones())
