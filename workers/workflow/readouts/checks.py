"""Whether a read-out can be believed."""

from collections.abc import Sequence

import numpy as np
from scipy.special import chdtrc

from app.experiments.readouts import ReadoutArm
from app.experiments.scope import Scope
from app.vocabulary.wording import counted
from workers.jobs.checks import Verdict
from workers.jobs.wording import listed, rough_amount
from workers.solvers.experiments.contrasts import LARGEST, Groups, Sway
from workers.solvers.numerics.arrays import Bools, Floats
from workers.workflow.readouts.plan_choice import Choice
from workers.workflow.readouts.trial import Trial

# The same groups are checked at every look, so only a clear misfit is called one.
_MISFIT = 0.001
_UNLIKE = 0.005
_MOST_SWAY = 0.5
_MOST_MISMATCH = 0.25


def group_sizes(trial: Trial, cost: Floats) -> Verdict:
    ledger = trial.ledger
    sizes = listed([f"{name} {size:,}" for name, size in zip(trial.names, trial.sizes, strict=True)], 6)
    if trial.shares is not None and _chance_of_fit(trial.sizes.astype(np.float64), trial.shares) < _MISFIT:
        meant = ", ".join(f"{share:.1%}" for share in trial.shares[:6])
        return "fail", (
            f"The groups' sizes ({sizes}) do not fit their shares ({meant}). Customers were lost or added on "
            "one side, so the groups cannot be compared. Export everyone who was assigned."
        )
    has_history = ledger.has_rows(ledger.earlier)
    if uneven := _uneven(trial, has_history):
        return "fail" if trial.publications else "warn", (
            f"The panel has earlier periods for {uneven}, which does not fit the groups' shares. Part of a "
            "group seems to be missing from the export. Export everyone who was assigned."
        )
    # The export means to list everyone if it has rows with neither sales nor effort, or if nearly all buy.
    idle = (ledger.value[ledger.rows] == 0) & (cost[ledger.rows] == 0)
    buying = np.bincount(trial.group, ledger.bought) / trial.sizes
    lists_everyone = idle.mean() > 0.01 or buying.max() > 0.95
    present = ledger.has_rows(ledger.rows)
    absent_group = (np.bincount(trial.group, present) == 0).any()
    if (lists_everyone or absent_group) and (uneven := _uneven(trial, present)):
        return "fail" if absent_group else "warn", (
            f"The periods read have rows for {uneven}, which does not fit the groups' shares. Those without "
            "count as buying nothing: if they were left out of the export, the figures are wrong."
        )
    if trial.unlabelled:
        return "warn", (
            f"{counted(trial.unlabelled)} with no group {'is' if trial.unlabelled == 1 else 'are'} left "
            "out. If only those who bought have a label, the figures are wrong: label everyone who was "
            "assigned."
        )
    if trial.shares is None:
        return "pass", f"The groups are {sizes}. Give `shares` to have them checked against the design."
    return "pass", f"The groups' sizes ({sizes}) fit their shares."


def _chance_of_fit(counts: Floats, shares: Floats) -> float:
    expected = counts.sum() * shares
    return float(chdtrc(len(counts) - 1, ((counts - expected) ** 2 / expected).sum()))


def _uneven(trial: Trial, flags: Bools) -> str | None:
    """The share of each group that is flagged, if they differ by more than chance."""
    counts, rate = np.bincount(trial.group, flags), flags.mean()
    if not 0 < rate < 1:
        return None
    score = ((counts - rate * trial.sizes) ** 2 / trial.sizes).sum() / (rate * (1 - rate))
    # With a handful of exceptions the chi-squared tail is not to be trusted.
    if chdtrc(len(counts) - 1, score) >= _MISFIT or np.abs(counts - rate * trial.sizes).max() < 5:
        return None
    return listed(
        [f"{share:.0%} of {name!r}" for name, share in zip(trial.names, counts / trial.sizes, strict=True)]
    )


def balance(trial: Trial) -> Verdict | None:
    ledger, arms = trial.ledger, range(1, len(trial.names))
    if not len(ledger.earlier):
        return None
    fitted = Groups(trial.sizes, np.empty((0, ledger.size))).fit(ledger.earlier_sales)
    for arm in arms:
        if abs((gap := fitted.gap(arm)).estimate) > gap.guarded_margin(_UNLIKE / len(arms)):
            return "warn", (
                f"Before the test, {trial.names[arm]!r} bought {rough_amount(abs(gap.estimate))} "
                f"{'more' if gap.estimate > 0 else 'less'} per customer than the control group, which chance "
                "hardly explains. Earlier sales are adjusted for, but check `start`, and that the groups "
                "were drawn at random."
            )
    return "pass", "The groups bought alike before the test."


def large_customers(arms: Sequence[ReadoutArm], sways: Sequence[Sway]) -> Verdict:
    arm, sway = max(zip(arms, sways, strict=True), key=lambda pair: pair[1].share_of_variance)
    if sway.share_of_variance <= _MOST_SWAY:
        return (
            "pass",
            f"The {LARGEST} most influential customers make {sway.share_of_variance:.0%} of the variance.",
        )
    return "warn", (
        f"{LARGEST} customers make {sway.share_of_variance:.0%} of the variance for {arm.name!r}. Without "
        f"them its gain in profit would be about {rough_amount(sway.estimate_without)}, not "
        f"{rough_amount(arm.profit.estimate)}. Check their sales, and keep such accounts out of the next "
        "test."
    )


def enough_data(arms: Sequence[ReadoutArm], periods: int, few_buyers: bool) -> Verdict:
    if few_buyers:
        return "warn", (
            "Too few customers bought for any verdict, and the intervals are rough. Wait until the smallest "
            "group can expect 5 buyers, or use larger groups."
        )
    if not (open_ := [arm for arm in arms if arm.verdict == "inconclusive"]):
        return "pass", "There is enough data for a verdict."
    arm = min(open_, key=lambda one: one.needed.customers if one.needed else np.inf)
    said = (
        f"There is too little data for a verdict on {listed([repr(one.name) for one in open_])}: only a gain "
        f"of {rough_amount(arm.detectable)} per customer or more would be found reliably."
    )
    if need := arm.needed:
        longer = f", or {counted(need.periods - periods, 'more period')}" if need.periods else ""
        said += (
            f" To find {rough_amount(need.gain)} for {arm.name!r} would take {counted(need.customers)} in "
            f"it and the control group{longer}."
        )
    return "warn", said


def prediction(arm: ReadoutArm) -> Verdict | None:
    if not (expected := arm.predicted):
        return None
    measured = arm.profit.any_time
    figures = (
        f"The model predicted a gain of {rough_amount(expected.estimate)} per customer, and "
        f"{rough_amount(arm.profit.estimate)} was measured"
    )
    if expected.low > measured.high or expected.high < measured.low:
        return (
            "warn",
            f"{figures}, which is beyond chance. Believe the measurement: publish with `explore`, and refit "
            "with `experiment`.",
        )
    return "pass", f"{figures}, which is within chance."


def start(scope: Scope, trial: Trial) -> Verdict | None:
    calendar, window = trial.ledger.book.calendar, scope.window
    if not scope.start_is_known:
        return "warn", (
            "The publication's first period is not known, so every period of the panel is read. Any from "
            "before it only add noise: give `start`, and they will narrow the intervals instead."
        )
    if absent := [calendar.label(period) for period in sorted(set(window) - set(trial.ledger.periods))]:
        return (
            "warn",
            f"The panel has no rows at all for {listed(absent)}, so whatever was gained then is left out.",
        )
    return None


def blanks(trial: Trial) -> Verdict | None:
    values = trial.ledger.book.frame["value"]
    if not values.null_count() or not (count := values.gather(trial.ledger.rows).null_count()):
        return None
    return "warn", f"`value` is blank in {counted(count, 'row')} of the periods read, and counts as 0 there."


def plan_support(choice: Choice) -> Verdict:
    doubts = []
    if choice.mismatch > _MOST_MISMATCH:
        doubts.append(
            f"The nearest arms differ from the plan's amounts by {choice.mismatch:.0%} of its spend, so the "
            "figures are for the plan rounded to them. Solve it with the test's amounts as its `menu`."
        )
    if choice.by_segment:
        doubts.append(
            f"The plan does not know {counted(choice.by_segment)}, who got their segment's policy at their "
            "last value before the test."
        )
    if choice.unanswered:
        doubts.append(f"It has no answer for {counted(choice.unanswered)}, who gain nothing.")
    return ("warn", " ".join(doubts)) if doubts else ("pass", "The test tried what the plan would give.")


def same_outcomes(choice: Choice) -> Verdict:
    if not choice.seen:
        return "pass", "The plan was made without the outcomes that it is scored on."
    return "warn", (
        f"The plan was fitted on these same outcomes for {counted(choice.seen)}, so it is rewarded for their "
        "luck and the gain is too high. Fit it without their periods from `start` on."
    )
