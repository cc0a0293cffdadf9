"""The way from a file to a decision: upload, panel, fit, model, solve, scenario, compare."""

import polars as pl
from fastapi import Request, Response

from app.api.dependencies import read_record
from app.api.downloads import result_table
from app.dashboard import forms, results
from app.dashboard.comparing import compare
from app.dashboard.generic import records_table
from app.dashboard.pages.frame import page, page_router
from app.dashboard.pages.reading import CHOICES, PAGE_SIZE, PREVIEW_ROWS, Reader, ReaderDep
from app.dashboard.rendering import title
from app.engines import MAIN_ENGINE, engines, panel_kind
from app.engines.contract import Engine
from app.panels.logs.kinds import TABLES
from app.panels.options import ReadOptions
from app.panels.table import Layout
from app.store import panels, publications, tables
from app.store.records import Record
from app.vocabulary.errors import InvalidInputError, NotFoundError

router = page_router()


@router.get("/upload")
def upload_form(
    request: Request, read: ReaderDep, engine: str = MAIN_ENGINE, name: str = "", kind: str | None = None
) -> Response:
    """`kind` is for the tables that no engine fits."""
    if engine not in engines():
        raise NotFoundError(f"There is no engine {engine!r}. Choose from: {', '.join(engines())}.")
    table = panel_kind(kind) if kind else engines()[engine].panel
    earlier = read.newest(tables.panels, CHOICES, kind=table.name)
    return page(
        request,
        "upload.html",
        engine=_engine_of(table.name),
        kind=table,
        joined=TABLES,
        name=name,
        names=dict.fromkeys(panel["name"] for panel in earlier),
        form=forms.plain_form(ReadOptions, without=["column"]),
    )


@router.get("/panels/{id}")
def show_panel(id: str, request: Request, read: ReaderDep) -> Response:
    panel = read_record(read.service, tables.panels, id)
    layout = Layout.model_validate(panel["layout"])
    pruned_at = panel["pruned_at"]
    rows = (
        pl.DataFrame()
        if pruned_at
        else next(panels.read_rows(read.service.database, panel)).head(PREVIEW_ROWS)
    )
    if not pruned_at and (calendar := layout.calendar):
        periods = [column.name for column in layout.columns if column.type == "period"]
        rows = rows.with_columns(calendar.labels(pl.col(name)) for name in periods)
    return page(
        request,
        "panel.html",
        panel=panel,
        pruned_at=pruned_at,
        engine=_engine_of(panel["kind"]),
        layout=layout,
        rows=rows.to_dicts(),
        models=read.linked(read.newest(tables.models, PAGE_SIZE, panel=id)),
    )


@router.get("/panels/{id}/fit")
def fit_form(id: str, request: Request, read: ReaderDep, like: str | None = None) -> Response:
    panel = read_record(read.service, tables.panels, id)
    if not (engine := _engine_of(panel["kind"])):
        raise InvalidInputError(
            f"A table of {panel['kind']} is joined into a panel before a model is fitted."
        )
    options = read_record(read.service, tables.models, like)["options"] if like else None
    form = forms.body_form(engine.options, options or {}, {}, _choices(read, engine, panel))
    return page(request, "fit.html", panel=panel, engine=engine, form=form)


@router.get("/models/{id}")
def show_model(id: str, request: Request, read: ReaderDep) -> Response:
    case = results.model_case(read.service, id)
    return page(
        request,
        "model.html",
        **_outcome(read, case),
        scenarios=read.linked(read.newest(tables.scenarios, PAGE_SIZE, model=id)),
    )


@router.get("/models/{id}/solve")
def solve_form(id: str, request: Request, read: ReaderDep, like: str | None = None) -> Response:
    case = results.finished(results.model_case(read.service, id))
    engine, suggested = engines()[case.model["engine"]], results.suggested_settings(case.model)
    settings = read_record(read.service, tables.scenarios, like)["settings"] if like else suggested
    form = forms.body_form(engine.settings, settings, suggested, _choices(read, engine, case.panel))
    return page(request, "solve.html", case=case, engine=engine, form=form)


@router.get("/scenarios/{id}")
def show_scenario(id: str, request: Request, read: ReaderDep) -> Response:
    case = results.scenario_case(read.service, id)
    engine, decisions = case.model["engine"], []
    if "decisions" in case.subject["tables"]:
        first = next(result_table(read.service, tables.scenarios, id, "decisions", None))
        decisions = first.head(PREVIEW_ROWS).to_dicts()
    return page(
        request,
        "scenario.html",
        **_outcome(read, case),
        decisions=records_table("First decisions", decisions),
        customer=decisions[0].get("customer") if decisions and engines()[engine].policy else None,
        live=read.linked(read.newest(tables.publications, CHOICES, engine=engine, live=True)),
        market=publications.DEFAULT_MARKET,
    )


@router.get("/compare")
def compare_scenarios(request: Request, read: ReaderDep, first: str = "", second: str = "") -> Response:
    cases = [results.finished(results.scenario_case(read.service, id)) for id in (first, second) if id]
    if len(found := {case.model["engine"] for case in cases}) > 1:
        raise InvalidInputError("These scenarios answer different questions. Choose two of the same engine.")
    solved = read.newest(tables.scenarios, CHOICES, status="succeeded", engine=next(iter(found), None))
    choices = {scenario["id"]: scenario for scenario in (*solved, *(case.subject for case in cases))}
    return page(
        request,
        "compare.html",
        chosen={"first": first, "second": second},
        choices=list(choices.values()),
        cases=cases,
        comparison=compare(*cases) if len(cases) == 2 else None,
    )


def _outcome(read: Reader, case: results.Case) -> Record:
    job = read_record(read.service, tables.jobs, case.subject["job"])
    # The job may have ended since its subject was read; the page then sees that it has, and reloads.
    job["status"] = case.subject["status"]
    view = case.view() if job["status"] == "succeeded" else None
    return {"case": case, "job": job, "view": view, "pruned_at": case.subject["pruned_at"]}


def _engine_of(kind: str) -> Engine | None:
    return next((engine for engine in engines().values() if engine.panel.name == kind), None)


def _choices(read: Reader, engine: Engine, panel: Record | None) -> forms.Choices:
    others = read.newest(tables.panels, CHOICES, kind=engine.panel.name)
    choices = {"panel": [(other["id"], title(other)) for other in others]}
    if panel:
        taken = {column.name for column in engine.panel.columns if column.required} | set(engine.panel.key)
        names = [column["name"] for column in panel["layout"]["columns"]]
        choices["column"] = [(name, name) for name in names if name not in taken]
    return choices
