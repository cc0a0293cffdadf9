"""What every engine's results say alike: doubts about what they rest on, and that a check failed."""

from collections.abc import Sequence
from dataclasses import replace

from app.schema import Check
from workers.jobs.contract import Outcome

EXTREME_VALUES = "extreme_values"


def for_model(outcome: Outcome, extremes: Sequence[str]) -> Outcome:
    """`extremes` are the warnings about its panel's extreme values."""
    doubts = [Check(name=EXTREME_VALUES, status="warn", message=" ".join(extremes))] if extremes else []
    failed = _failed(outcome.checks)
    return _amended(outcome, doubts, failed and f"Do not use this model: it fails on {failed}. ")


def for_scenario(outcome: Outcome, model_checks: Sequence[Check]) -> Outcome:
    """A program that reads only the scenario's checks must not take an unsound model for a sound one."""
    doubts = [check for check in model_checks if check.name == EXTREME_VALUES]
    own, inherited = _failed(outcome.checks), _failed(model_checks)
    if inherited:
        message = f"The model fails on {inherited}, so no plan from it can be used. See the model's checks."
        doubts.append(Check(name="model", status="fail", message=message))
    cause = f"it fails on {own}" if own else inherited and f"its model fails on {inherited}"
    return _amended(outcome, doubts, cause and f"Do not use this result: {cause}. ")


def _failed(checks: Sequence[Check]) -> str:
    return ", ".join(check.name for check in checks if check.status == "fail")


def _amended(outcome: Outcome, doubts: list[Check], opening: str) -> Outcome:
    result = outcome.result.model_copy(update={"summary": opening + outcome.result.summary})
    return replace(outcome, result=result, checks=[*outcome.checks, *doubts])
