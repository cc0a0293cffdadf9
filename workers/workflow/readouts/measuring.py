"""A trial's gains, look by look."""

from dataclasses import dataclass
from math import ceil, log

import numpy as np

from app.experiments import looks
from app.experiments.readouts import (
    ReadoutArm,
    ReadoutFigure,
    ReadoutLatest,
    ReadoutLook,
    ReadoutNeed,
    ReadoutRange,
    ReadoutRival,
    Verdict,
)
from workers.solvers.experiments.contrasts import Fitted, Gap, Groups, Sway
from workers.solvers.numerics.arrays import Floats, Ints
from workers.solvers.numerics.threads import Progress
from workers.workflow.readouts.prediction import Prediction
from workers.workflow.readouts.trial import PLAN, Trial

MOST_LOOKS = 24
_LEAST_BUYERS = 5
_MOST_PERIODS = 520
_MOST_CUSTOMERS = 10**12
# Sums that cancel leave errors of this relative size, which are no evidence.
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Measured:
    arms: list[ReadoutArm]
    """The test's own, then any plan."""
    sways: list[Sway]
    control_sales: float
    few_buyers: bool


def _look_periods(trial: Trial) -> list[int]:
    read = trial.ledger.periods
    return [read[place] for place in np.unique(np.linspace(len(read) - 1, 0, MOST_LOOKS).round().astype(int))]


class Measurer:
    def __init__(self, trial: Trial, groups: Groups, margin: float, cost: Floats, sound: bool) -> None:
        """`cost` is that of each row. A trial that is not `sound` gets figures, but no verdict."""
        self._trial, self._groups, self._sound = trial, groups, sound
        self._profit = margin * trial.ledger.value - cost
        self._few_buyers = bool(trial.ledger.bought.mean() * trial.sizes.min() < _LEAST_BUYERS)
        self._noise = _ROUNDING * float(np.abs(self._profit[trial.ledger.rows]).sum()) / trial.ledger.size

    def measure(self, prediction: Prediction | None, choice: Ints | None, progress: Progress) -> Measured:
        trial, ledger, ends = self._trial, self._trial.ledger, _look_periods(self._trial)
        own = range(1, len(trial.names))
        histories: list[list[ReadoutLook]] = [[] for _ in range(len(own) + (choice is not None))]
        sales, profit = np.zeros(ledger.size), np.zeros(ledger.size)
        for place, (end, rows) in enumerate(zip(ends, ledger.between(ends), strict=True)):
            progress(place / len(ends), "measuring")
            sales += ledger.total(ledger.value, rows)
            profit += ledger.total(self._profit, rows)
            fits = self._groups.fit(sales), self._groups.fit(profit)
            gaps = [[fit.gap(arm) for fit in fits] for arm in own]
            if choice is not None:
                gaps.append([fit.plan_gap(choice)[0] for fit in fits])
            for arm, (history, pair) in enumerate(zip(histories, gaps, strict=True)):
                miss = looks.miss_at(self._count(end), len(own) if arm < len(own) else 1)
                history.append(
                    ReadoutLook(
                        period=ledger.book.calendar.label(end),
                        sales=_figure(pair[0], miss),
                        profit=_figure(pair[1], miss),
                        predicted=prediction.until(end) if prediction and arm < len(own) else None,
                    )
                )
        arms = [
            self._arm(
                trial.names[arm],
                int(trial.sizes[arm]),
                int(trial.sizes[[0, arm]].sum()),
                history,
                pair[1],
                len(own),
            )
            for arm, history, pair in zip(own, histories, gaps, strict=False)
        ]
        arms[0].to_come = prediction.to_come if prediction else None
        sways = [fits[1].sway(arm) for arm in own]
        if choice is not None:
            arms.append(self._arm(PLAN, ledger.size, ledger.size, histories[-1], gaps[-1][1], 1))
            arms[-1].rivals = self._rivals(fits[1], choice)
            sways.append(fits[1].plan_gap(choice)[1])
        return Measured(arms, sways, float(sales[: trial.sizes[0]].mean()), self._few_buyers)

    def latest(self, prediction: Prediction | None) -> ReadoutLatest | None:
        ledger, spells = self._trial.ledger, self._trial.spells
        owners = {period: spells[period].publication["id"] for period in ledger.periods if period in spells}
        if len(set(owners.values())) < 2:
            return None
        publication = owners[max(owners)]
        first = min(period for period, owner in owners.items() if owner == publication)
        rows = ledger.rows[ledger.book.period[ledger.rows] >= first]
        gap = self._groups.fit(ledger.total(self._profit, rows)).gap(1)
        profit = _figure(gap, looks.miss_at(self._count(ledger.periods[-1])))
        start, predicted = ledger.book.calendar.label(first), None
        if prediction:
            predicted = prediction.until(ledger.periods[-1]).estimate - prediction.until(first - 1).estimate
        return ReadoutLatest(
            publication=publication,
            start=start,
            profit=profit,
            predicted=predicted,
            verdict=self._verdict(profit),
        )

    def _count(self, end: int) -> int:
        return end - self._trial.ledger.window.start + 1

    def _verdict(self, profit: ReadoutFigure) -> Verdict:
        if self._sound and not self._few_buyers:
            if profit.any_time.low > self._noise:
                return "gain"
            if profit.any_time.high < -self._noise:
                return "loss"
        return "inconclusive"

    def _arm(
        self, name: str, size: int, compared: int, history: list[ReadoutLook], profit: Gap, arms: int
    ) -> ReadoutArm:
        last, ends = history[-1], _look_periods(self._trial)
        count, verdict = self._count(ends[-1]), self._verdict(last.profit)
        detectable = looks.errors_to_detect(count, arms) * profit.guarded_error
        sought = abs(last.predicted.estimate if last.predicted else last.profit.estimate)
        needed = None
        if verdict == "inconclusive" and sought > self._noise and detectable > 0:
            if sought >= detectable:
                # A gain of the predicted size would have shown, so the question is now the measured one.
                sought = max(abs(last.profit.estimate), self._noise)
            growth = _growth(history[0].profit.std_error, last.profit.std_error, count / self._count(ends[0]))
            enough = (
                longer
                for longer in range(count + 1, _MOST_PERIODS + 1)
                if sought * (longer / count) ** (1 - growth)
                >= looks.errors_to_detect(longer, arms) * profit.guarded_error
            )
            customers = ceil(min(compared * max(detectable / sought, 1) ** 2, _MOST_CUSTOMERS))
            needed = ReadoutNeed(gain=sought, customers=customers, periods=next(enough, None))
        return ReadoutArm(
            name=name,
            customers=size,
            sales=last.sales,
            profit=last.profit,
            predicted=last.predicted,
            verdict=verdict,
            detectable=detectable,
            needed=needed,
            history=history,
        )

    def _rivals(self, profit: Fitted, choice: Ints) -> list[ReadoutRival]:
        names = self._trial.names
        miss = looks.miss_at(self._count(self._trial.ledger.periods[-1]), len(names) - 1)
        return [
            ReadoutRival(
                name=name,
                profit=_figure(profit.plan_gap(choice, arm)[0], miss),
                share=float((choice == arm).mean()),
            )
            for arm, name in enumerate(names[1:], 1)
        ]


def _figure(gap: Gap, miss: float) -> ReadoutFigure:
    once, always = gap.margin(looks.MISS), gap.guarded_margin(miss)
    return ReadoutFigure(
        estimate=gap.estimate,
        low=gap.estimate - once,
        high=gap.estimate + once,
        std_error=gap.error,
        any_time=ReadoutRange(low=gap.estimate - always, high=gap.estimate + always),
    )


def _growth(first: float, last: float, times: float) -> float:
    """The power of the periods by which the error has grown: a half if they are independent."""
    return float(np.clip(log(last / first) / log(times), 0.5, 0.9)) if times > 2 and first > 0 < last else 0.5
