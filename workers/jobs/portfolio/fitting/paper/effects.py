"""The effects that a plan uses: by group, averaged over customers, and combined with lift tests."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from app.engines.portfolio.options import PortfolioLiftTest, PortfolioOptions
from workers.jobs.portfolio.fitting.paper.terms import Terms, transform
from workers.solvers.errors import SolverError
from workers.solvers.numerics.arrays import Bools, Floats
from workers.solvers.portfolio.paper.estimation.beliefs import Beliefs, Interval, interval


@dataclass(frozen=True)
class Lift:
    test: PortfolioLiftTest
    fitted: Interval | None
    measured: Interval
    combined: Interval


@dataclass(frozen=True)
class Effects:
    terms: Terms
    beliefs: Beliefs
    labels: list[str]
    """Of the groups; empty without segments."""
    members: Floats
    """(groups,) the customers who are still there."""
    mean_value: Floats
    """(groups,)"""
    lifts: tuple[Lift, ...] = ()

    @cached_property
    def identified(self) -> dict[str, Bools]:
        """For each effect: (groups,), where the data tell it."""
        found = {
            name: np.array([self.beliefs.identifies(loading) for loading in loadings])
            for name, loadings in self.terms.by_group.items()
        }
        if "effort_by_state" in found:
            found["effort"] = found["effort_by_state"] = found["effort"] & found["effort_by_state"]
        return found

    def loadings(self, name: str) -> Floats:
        """(groups, coefficients) of the stored column, which is 0 where the effect is not identified."""
        return self.terms.by_group[name] * self.identified[name][:, None]

    def in_group(self, name: str, group: int) -> Interval | None:
        if name not in self.identified or not self.identified[name][group]:
            return None
        return self.beliefs.interval(self._at_mean_state(name)[group])

    def average(self, name: str) -> Interval | None:
        """Over the customers for whom it is identified."""
        if name not in self.identified or not (self.members * self.identified[name]).any():
            return None
        return self.beliefs.interval(self.average_loading(name))

    def average_loading(self, name: str) -> Floats:
        weights = self.members * self.identified[name]
        loading: Floats = weights @ self._at_mean_state(name) / weights.sum()
        return loading

    def with_lift_test(self, test: PortfolioLiftTest, options: PortfolioOptions, above_floor: float) -> Self:
        loading = self._tested(test) @ self._at_mean_state(test.lever)
        if test.treated is not None:
            with np.errstate(divide="ignore", over="ignore"):
                control, treated = transform(options, test.lever, np.array([test.control, test.treated]))
            if not np.isfinite(treated - control) or treated == control:
                raise SolverError(
                    f"The response to {test.lever} is undefined or equal at a lift test's `control` and "
                    "`treated`. Give two distinct levels above 0."
                )
            # An experiment sees a lift only in the rows that lie above the floor.
            loading = loading * (treated - control) * above_floor
        beliefs = self.beliefs.observing(loading, test.estimate, test.std_error)
        fitted = self.beliefs.interval(loading) if self.beliefs.identifies(loading) else None
        lift = Lift(test, fitted, interval(test.estimate, test.std_error**2), beliefs.interval(loading))
        return replace(self, beliefs=beliefs, lifts=(*self.lifts, lift))

    def _at_mean_state(self, name: str) -> Floats:
        by_group = self.terms.by_group
        if name == "effort" and "effort_by_state" in by_group:
            return by_group[name] + self.mean_value[:, None] * by_group["effort_by_state"]
        return by_group[name]

    def _tested(self, test: PortfolioLiftTest) -> Floats:
        """Each group's share of the customers in a test."""
        if test.segment is None:
            shares: Floats = self.members / self.members.sum()
            return shares
        if test.segment not in self.labels:
            raise SolverError(
                f"A lift test names the segment {test.segment!r}, which the model lacks. "
                f"It has: {', '.join(self.labels) or 'none; set `segments`'}."
            )
        return np.array([float(label == test.segment) for label in self.labels])
