"""The job that reads out a randomised test."""

from app.engines.portfolio.exploration_design import margin_of
from app.engines.portfolio.policy import Serving
from app.experiments.assignments import Plan
from app.experiments.readouts import ReadoutArm, ReadoutControl, ReadoutOptions, ReadoutResult, Verdict
from app.experiments.scope import scope_of
from app.store import events, records, tables
from app.store.database import Connection
from app.store.records import Record
from app.vocabulary.errors import InvalidInputError
from app.vocabulary.wording import counted
from workers.jobs.checks import as_checks
from workers.jobs.wording import rough_amount
from workers.runtime.context import Context
from workers.solvers.experiments.contrasts import Groups
from workers.solvers.numerics.threads import within
from workers.workflow.fit_and_solve import Commit
from workers.workflow.readouts import checks, plan_choice
from workers.workflow.readouts.compliance import compliance
from workers.workflow.readouts.ledger import Book
from workers.workflow.readouts.measuring import Measurer
from workers.workflow.readouts.prediction import predict
from workers.workflow.readouts.trial import Trial, from_column, from_market

_PUBLICATIONS_LISTED = 100
_ARMS_WORDED = 4
_VERDICTS = {"gain": "a measured gain", "loss": "a measured loss", "inconclusive": "inconclusive so far"}


def run_readout(context: Context) -> Commit:
    with context.database.read() as connection:
        readout = records.get(connection, tables.readouts, context.job["subject"])
    stored = read_out(context, ReadoutOptions.model_validate(readout["options"]))

    def commit(connection: Connection) -> None:
        records.update(connection, tables.readouts, readout["id"], **stored)
        events.read_out(connection, readout["id"])

    return commit


def read_out(context: Context, options: ReadoutOptions) -> Record:
    """Give the read-out's `result`, `checks`, `verdict` and `engine`."""
    database = context.database
    with database.read() as connection:
        scope = scope_of(connection, options)
    context.progress(0, "loading the panel")
    book = Book(context.panel(options.panel))
    context.progress(0.2, "finding the groups")
    trial = from_market(database, book, scope) if options.market else from_column(book, scope, options)
    if not len(trial.ledger.rows):
        raise InvalidInputError("None of the test's customers has a row in the periods read. Check `start`.")
    scored = Plan.of(database, options.scenario) if options.scenario else None
    margin, costs = _economics(trial, scored, options)
    cost = trial.ledger.cost(costs)
    covariates, adjusted_for = trial.ledger.covariates(options.covariates)
    groups = Groups(trial.sizes, covariates)
    del covariates

    context.progress(0.4, "checking the groups")
    sizes = checks.group_sizes(trial, cost)
    choice = plan_choice.choose(trial, scored) if scored else None
    measurer = Measurer(trial, groups, margin, cost, sound=sizes[0] != "fail")
    predicted = predict(trial, margin)
    measured = measurer.measure(predicted, choice.arms if choice else None, within(context.report, 0.5, 0.9))
    shown = slice(-1 if choice else 0, None)
    arms, periods = measured.arms[shown], trial.ledger.periods
    count = periods[-1] - scope.window.start + 1
    found = as_checks(
        {
            "group_sizes": sizes,
            "balance": checks.balance(trial),
            "compliance": compliance(trial, list(costs), cost),
            "large_customers": checks.large_customers(arms, measured.sways[shown]),
            "enough_data": checks.enough_data(arms, count, measured.few_buyers)
            if sizes[0] != "fail"
            else None,
            "prediction": checks.prediction(arms[0]),
            "periods": checks.start(scope, trial),
            "blanks": checks.blanks(trial),
            "plan_support": checks.plan_support(choice) if choice else None,
            "same_outcomes": checks.same_outcomes(choice) if choice else None,
        }
    )
    last = scope.publications[-1] if scope.publications else {}
    control = ReadoutControl(
        name=trial.names[0],
        customers=int(trial.sizes[0]),
        sales=measured.control_sales,
        gets=last.get("holdout_gets"),
    )
    caution = "Do not use this read-out: the groups cannot be compared. " if sizes[0] == "fail" else ""
    if choice and choice.seen:
        caution += "The plan was fitted on these outcomes, so its gain is overstated. "
    result = ReadoutResult(
        summary=caution + _summary(arms, control, count),
        verdict=_verdict(arms),
        arms=arms,
        tested=measured.arms[:-1] if choice else [],
        control=control,
        start=book.calendar.label(scope.window.start),
        end=book.calendar.label(periods[-1]),
        periods=count,
        margin=margin,
        adjusted_for=adjusted_for if groups.covariates else [],
        publications=[one["id"] for one in scope.publications[-_PUBLICATIONS_LISTED:]],
        latest=None if choice else measurer.latest(predicted),
    )
    return {
        "result": result.model_dump(mode="json"),
        "checks": [check.model_dump() for check in found],
        "verdict": result.verdict,
        "engine": last.get("engine"),
    }


def _economics(
    trial: Trial, scored: Plan | None, options: ReadoutOptions
) -> tuple[float, dict[str, tuple[float, float]]]:
    """The margin, and the scale and power of the cost of each of the panel's channels."""
    plan = scored or (trial.plans[trial.publications[-1]["scenario"]] if trial.publications else None)
    margin, stated = 1.0, {}
    if plan and isinstance(plan.serving, Serving):
        with plan.database.read() as connection:
            margin = margin_of(records.get(connection, tables.scenarios, plan.id))
        stated = {channel.name: (channel.cost_scale, channel.cost_power) for channel in plan.serving.channels}
    channels = trial.ledger.book.channels(list(stated))
    return options.margin or margin, {
        name: stated.get(name, (1.0, 1.0)) for name in channels if name != options.arm or name == "effort"
    }


def _verdict(arms: list[ReadoutArm]) -> Verdict:
    verdicts = {arm.verdict for arm in arms}
    return "gain" if "gain" in verdicts else "loss" if verdicts == {"loss"} else "inconclusive"


def _summary(arms: list[ReadoutArm], control: ReadoutControl, periods: int) -> str:
    kept = {"nothing": " that got nothing", "current_practice": " left to current practice", None: ""}[
        control.gets
    ]
    said = [
        f"Per customer over {counted(periods, 'period')}, against a control group of "
        f"{control.customers:,}{kept}:"
    ]
    for arm in sorted(arms, key=lambda one: -one.profit.estimate)[:_ARMS_WORDED]:
        profit = arm.profit
        expected = (
            f", where the model predicted {rough_amount(arm.predicted.estimate)}" if arm.predicted else ""
        )
        said.append(
            f"`{arm.name}` changed sales by {rough_amount(arm.sales.estimate)} and profit by "
            f"{rough_amount(profit.estimate)} ({rough_amount(profit.low)} to {rough_amount(profit.high)})"
            f"{expected}. Allowing for repeated looks, that is {_VERDICTS[arm.verdict]}."
        )
        if arm.verdict == "loss" and arm.is_investing(
            profit, arm.predicted.estimate if arm.predicted else None
        ):
            said.append(
                f"The model foresaw it, and expects {rough_amount(arm.to_come or 0)} more from the same "
                "effort."
            )
    return " ".join(said)
