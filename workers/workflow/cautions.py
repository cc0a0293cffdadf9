"""What every engine's results say alike: doubts about what they rest on, and that a check failed."""

from collections.abc import Sequence
from dataclasses import replace

from app.panels.extremes import extreme_values
from app.panels.kinds import PanelKind
from app.panels.table import Panel
from app.vocabulary.schema import ASIDE, Check
from workers.jobs.contract import Outcome

EXTREME_VALUES = "extreme_values"


def of_panel(panel: Panel, kind: PanelKind) -> list[Check]:
    channels = [column.name for column in panel.layout.columns if column.matched_by != "extra"]
    extremes = extreme_values(panel.frame, kind.with_channels(channels))
    found = [Check(name=EXTREME_VALUES, status="warn", message=" ".join(extremes))] if extremes else []
    return found + panel.layout.doubts


def for_model(outcome: Outcome, panel_doubts: Sequence[Check]) -> Outcome:
    failed = _failed(outcome.checks)
    return _amended(
        outcome,
        _beside(outcome.checks, panel_doubts, "panel"),
        failed and f"Do not use this model: it fails on {failed}. ",
    )


def for_scenario(outcome: Outcome, model_checks: Sequence[Check]) -> Outcome:
    """A program that reads only the scenario's checks must not take an unsound model for a sound one."""
    warnings = [
        check for check in model_checks if check.status == "warn" and not check.message.startswith(ASIDE)
    ]
    doubts = _beside(outcome.checks, warnings, "model")
    own, inherited = _failed(outcome.checks), _failed(model_checks)
    if inherited:
        message = f"The model fails on {inherited}, so no plan from it can be used. See the model's checks."
        doubts.append(Check(name="model", status="fail", message=message))
    cause = f"it fails on {own}" if own else inherited and f"its model fails on {inherited}"
    return _amended(outcome, doubts, cause and f"Do not use this result: {cause}. ")


def _beside(own: Sequence[Check], doubts: Sequence[Check], owner: str) -> list[Check]:
    """The doubts that `own` does not repeat already, under names that it does not use."""
    names, messages = {check.name for check in own}, {check.message for check in own}
    return [
        doubt.model_copy(update={"name": f"{owner}_{doubt.name}"}) if doubt.name in names else doubt
        for doubt in doubts
        if doubt.message not in messages
    ]


def _failed(checks: Sequence[Check]) -> str:
    return ", ".join(check.name for check in checks if check.status == "fail")


def _amended(outcome: Outcome, doubts: list[Check], opening: str) -> Outcome:
    result = outcome.result.model_copy(update={"summary": opening + outcome.result.summary})
    return replace(outcome, result=result, checks=[*outcome.checks, *doubts])
