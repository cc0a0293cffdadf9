"""The households that a scenario is for, and what each length of history says about them."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from app.engines.coupons.panel import PURCHASES
from app.engines.coupons.settings import CouponsSettings
from app.vocabulary.errors import ConflictError, InvalidInputError
from workers.jobs.contract import JobContext, Model
from workers.jobs.coupons.fitting.panel import Histories, numbers, read_histories, with_control
from workers.jobs.coupons.stored import Facts, households_in, mixture_of
from workers.solvers.coupons.estimation.likelihood import membership
from workers.solvers.coupons.estimation.trips import Trips
from workers.solvers.coupons.planning.market import Households

_NOT_IN_MODEL = (
    "The model was fitted on purchases only: take such trips out, or refit with `no_purchase_trips`."
)


class Audience:
    """`truth` is from the full history; `known`, from which coupons are chosen, from the scenario's."""

    def __init__(self, model: Model, settings: CouponsSettings, context: JobContext) -> None:
        self._model, self._settings, self._context = model, settings, context
        self._covariates: list[str] = model.options.covariates if model.options else []
        self.mixture = mixture_of(model.result, self._covariates)
        if settings.panel is None:
            table = model.table("membership")
            self.customers, self.truth = table["customer"], households_in(table)
        else:
            self.customers, trips = self._histories.customers, self._histories.trips
            self.truth = Households(membership(trips, self.mixture), np.ones(trips.households))
        if self.customers.is_empty():
            raise InvalidInputError("Every household has been erased. Name a `panel` with some, or refit.")
        self.known = self.knowing(settings.history_trips)

    def knowing(self, trips: int | None) -> Households:
        """From each household's last so many trips."""
        if trips == 0:
            return replace(self.truth, membership=np.tile(self.mixture.shares, (len(self.customers), 1)))
        if trips is None or trips >= self._histories.trips.counts.max():
            return self.truth
        return replace(self.truth, membership=membership(self.trips.latest(trips), self.mixture))

    @property
    def trips(self) -> Trips:
        if not self._histories.customers.equals(self.customers):
            raise ConflictError("The panel's households changed while they were being read. Solve again.")
        return self._histories.trips

    def lengths(self) -> list[int | None]:
        """The lengths of history to value, ending with the full one."""
        asked = {*self._settings.history_lengths, self._settings.history_trips}
        has_trips = self._settings.panel is not None or self._model.panel is not None
        return [*sorted(trips for trips in asked if trips is not None and (has_trips or trips == 0)), None]

    @cached_property
    def _histories(self) -> Histories:
        model, other = self._model, self._settings.panel
        self._context.progress(0, "loading the purchase histories")
        if other is not None:
            frame = self._context.panel(other).frame
        elif model.panel is not None:
            frame = model.panel().frame
        else:
            raise InvalidInputError(
                "Supplied parameters hold no trips. Leave out `history`, or name a `panel`."
            )
        if any(column.required and column.name not in frame.columns for column in PURCHASES.columns):
            raise InvalidInputError(f"The setting `panel` must name a panel of kind {PURCHASES.name}.")
        refusal = None if model.result.outside_option else _NOT_IN_MODEL
        histories = read_histories(frame, model.result.brands, self._covariates, refusal)
        if model.options is None:
            return histories
        trips = replace(histories.trips, outside=model.result.outside_option)
        if instruments := model.options.instruments:
            facts = Facts.model_validate(model.data)
            stage = np.array(facts.first_stage_intercepts), np.array(facts.first_stage_slopes)
            trips = with_control(trips, *stage, numbers(frame, instruments))
        return replace(histories, trips=trips)
