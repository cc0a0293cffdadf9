"""What the dashboard knows that the command line and other callers want too."""

from datetime import UTC, datetime
from typing import Any

from fastapi import APIRouter, Depends
from fastapi.responses import HTMLResponse

from app.api import problems
from app.api.dependencies import Reply, ServiceDep, refuse_unknown_query
from app.dashboard import readouts, results, wording
from app.dashboard.rendering import STATIC, render
from app.engines import engines
from app.vocabulary.schema import Check

router = APIRouter(responses=problems.DOCUMENTED, dependencies=[Depends(refuse_unknown_query)])

# The report carries this in its own head as well, for when it is opened from a disk.
_REPORT_POLICY = "default-src 'none'; style-src 'unsafe-inline'"


class EngineReply(Reply):
    name: str
    """Its name in requests."""
    question: str
    """What it answers."""
    kind: str
    """The kind of panel that it fits."""
    serves_customers: bool
    """It has a part in `/policy`."""


class HeadlineFigure(Reply):
    label: str
    """What it is."""
    value: str
    """Rounded, and written for people."""
    range: str
    """Such as `1,200 to 1,900`; empty if it has none."""
    note: str
    """Its unit, and what the range means."""


class Headline(Reply):
    summary: str
    """The finding or recommendation."""
    figures: list[HeadlineFigure]
    """The figures that open the result's page."""
    checks: list[Check]
    """Worst first. A scenario's include its model's."""


@router.get("/engines", tags=["models"])
def list_engines() -> list[EngineReply]:
    """The engines, the main one first."""
    return [
        EngineReply(name=name, question=e.question, kind=e.panel.name, serves_customers=e.policy is not None)
        for name, e in engines().items()
    ]


@router.get("/models/{id}/suggested-settings", tags=["models"])
def suggest_settings(id: str, service: ServiceDep) -> dict[str, Any]:
    """Settings to start a scenario from, with the model's own brands, firms or plans filled in."""
    return results.suggested_settings(results.finished(results.model_case(service, id)).model)


@router.get("/models/{id}/headline", tags=["models"])
def read_model_headline(id: str, service: ServiceDep) -> Headline:
    """The finding, its main figures and its checks, in words."""
    return _headline(results.finished(results.model_case(service, id)))


@router.get("/scenarios/{id}/headline", tags=["scenarios"])
def read_scenario_headline(id: str, service: ServiceDep) -> Headline:
    """The recommendation, its main figures and its checks, in words."""
    return _headline(results.finished(results.scenario_case(service, id)))


@router.get("/readouts/{id}/headline", tags=["experiments"])
def read_readout_headline(id: str, service: ServiceDep) -> Headline:
    """The verdict, its main figures and its checks, in words."""
    return _headline(readouts.finished(readouts.readout_case(service, id)))


@router.get("/readouts/{id}/report", tags=["experiments"], response_class=HTMLResponse)
def download_readout_report(id: str, service: ServiceDep) -> HTMLResponse:
    """The read-out as one self-contained HTML file."""
    return _as_file("readout_report.html", readouts.finished(readouts.readout_case(service, id)))


@router.get("/models/{id}/report", tags=["models"], response_class=HTMLResponse)
def download_model_report(id: str, service: ServiceDep) -> HTMLResponse:
    """The model as one self-contained HTML file."""
    case = results.finished(results.model_case(service, id))
    return _as_file("report.html", case, model_view=None, measured=None)


@router.get("/scenarios/{id}/report", tags=["scenarios"], response_class=HTMLResponse)
def download_scenario_report(id: str, service: ServiceDep) -> HTMLResponse:
    """The scenario, its model, its data and any measured gain as one self-contained HTML file."""
    case = results.finished(results.scenario_case(service, id))
    measured = readouts.of_scenario(service, case.subject)
    return _as_file("report.html", case, model_view=results.model_view(case.model), measured=measured)


def _headline(case: results.Case | readouts.Readout) -> Headline:
    figures = [
        HeadlineFigure(
            label=figure.label,
            value=wording.written(figure.value, figure.style),
            range=wording.span(figure),
            note=figure.note,
        )
        for figure in case.view().figures
    ]
    checks = [Check(**{name: check[name] for name in Check.model_fields}) for check in case.checks]
    return Headline(summary=case.subject["result"]["summary"], figures=figures, checks=checks)


def _as_file(template: str, case: results.Case | readouts.Readout, **more: object) -> HTMLResponse:
    page = render(
        template,
        case=case,
        view=case.view(),
        **more,
        styles=[(STATIC / name).read_text(encoding="utf-8") for name in ("base.css", "results.css")],
        policy=_REPORT_POLICY,
        now=datetime.now(UTC),
    )
    headers = {
        "Content-Disposition": f'attachment; filename="{case.subject["id"]}.html"',
        "Content-Security-Policy": _REPORT_POLICY,
    }
    return HTMLResponse(page, headers=headers)
