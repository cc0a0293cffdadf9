"""The overview, and a list of each kind of thing."""

from fastapi import Request, Response

from app.api.dependencies import read_record
from app.dashboard import results
from app.dashboard.pages.frame import page, page_router
from app.dashboard.pages.reading import CHOICES, ReaderDep
from app.store import jobs, tables

router = page_router()

_LIVE_SHOWN = 10
_RECENT = 5


@router.get("")
def overview(request: Request, read: ReaderDep) -> Response:
    live = read.linked(read.newest(tables.publications, _LIVE_SHOWN, live=True))
    for publication in live:
        scenario = read_record(read.service, tables.scenarios, publication["scenario"])
        publication["summary"] = scenario["result"]["summary"]
        publication["figures"] = results.scenario_view(scenario).figures
    return page(
        request,
        "overview.html",
        live=live,
        open_jobs=[job for status in jobs.OPEN for job in read.newest(tables.jobs, _RECENT, status=status)],
        scenarios=read.linked(read.newest(tables.scenarios, _RECENT)),
        models=read.newest(tables.models, 1),
        panels=read.newest(tables.panels, 1),
    )


@router.get("/panels")
def list_panels(request: Request, read: ReaderDep) -> Response:
    return page(request, "panels.html", listing=read.listing(tables.panels))


@router.get("/models")
def list_models(request: Request, read: ReaderDep, engine: str | None = None) -> Response:
    return page(request, "models.html", listing=read.listing(tables.models, engine=engine), engine=engine)


@router.get("/scenarios")
def list_scenarios(request: Request, read: ReaderDep, engine: str | None = None) -> Response:
    return page(
        request,
        "scenarios.html",
        listing=read.listing(tables.scenarios, engine=engine),
        engine=engine,
        live={
            publication["scenario"] for publication in read.newest(tables.publications, CHOICES, live=True)
        },
    )


@router.get("/jobs")
def list_jobs(request: Request, read: ReaderDep) -> Response:
    listing = read.listing(tables.jobs)
    subjects = read.linked({job["subject"].partition("_")[0]: job["subject"]} for job in listing["rows"])
    for job, subject in zip(listing["rows"], subjects, strict=True):
        job["makes"] = subject["of"]["scenario"] or subject["of"]["model"]
    return page(request, "jobs.html", listing=listing)
