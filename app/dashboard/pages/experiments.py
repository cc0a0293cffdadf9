"""What is live, what it measurably gains, and read-outs."""

from fastapi import Request, Response

from app.api.dependencies import read_record
from app.dashboard import readouts
from app.dashboard.pages.frame import page, page_router
from app.dashboard.pages.reading import CHOICES, Reader, ReaderDep
from app.experiments import periods
from app.panels.table import Layout
from app.store import tables
from app.store.records import Record
from app.web.policy_answers import serving_engines

router = page_router()

_MEASURED_SHOWN = 10


@router.get("/publications")
def list_publications(request: Request, read: ReaderDep) -> Response:
    live = read.linked(read.newest(tables.publications, CHOICES, live=True))
    listing = read.listing(tables.publications, live=False)
    for publication in (*live, *listing["rows"]):
        publication |= periods.span(publication)
    return page(
        request,
        "publications.html",
        live=live,
        measured=[_measured(read, one) for one in live if one["engine"] in serving_engines()][
            :_MEASURED_SHOWN
        ],
        listing=listing,
    )


@router.get("/readouts")
def list_readouts(request: Request, read: ReaderDep) -> Response:
    return page(request, "readouts.html", listing=read.listing(tables.readouts))


@router.get("/readouts/new")
def readout_form(request: Request, read: ReaderDep, market: str = "", engine: str = "") -> Response:
    return page(
        request,
        "new_readout.html",
        market=market,
        engine=engine,
        panels=read.newest(tables.panels, CHOICES, kind="customers"),
        scenarios=read.newest(tables.scenarios, CHOICES, engine="portfolio", status="succeeded"),
    )


@router.get("/readouts/{id}")
def show_readout(id: str, request: Request, read: ReaderDep) -> Response:
    case = readouts.readout_case(read.service, id)
    job = read_record(read.service, tables.jobs, case.subject["job"]) | {"status": case.subject["status"]}
    [linked] = read.linked([case.subject])
    view = case.view() if job["status"] == "succeeded" else None
    return page(request, "readout.html", case=case, readout=linked, job=job, view=view)


def _measured(read: Reader, publication: Record) -> Record:
    """Its latest read-out, and a newer panel to read if there is one."""
    case = readouts.of_publication(read.service, publication) if publication["holdout"] else None
    clock = periods.clock_of(publication)
    newest = read.newest(tables.panels, 1, name=clock.panel) if clock and clock.panel else []
    unread = None
    if newest and publication["holdout"] and not (case and case.subject["panel"] == newest[0]["id"]):
        earlier = read.newest(
            tables.publications, CHOICES, market=publication["market"], engine=publication["engine"]
        )
        served = periods.in_force(earlier[::-1], Layout.model_validate(newest[0]["layout"]))
        unread = newest[0] if any(spell.publication["holdout"] for spell in served.values()) else None
    return {"publication": publication, "case": case, "view": case and case.view(), "unread": unread}
