"""Put a fit's findings into words."""

from dataclasses import dataclass

from app.engines.plans.model import FORECASTERS, PlansBacktest, PlansModelResult, PlansOptions
from app.vocabulary.schema import Check
from app.vocabulary.wording import counted
from workers.jobs.checks import warn_unless
from workers.solvers.numerics.arrays import Bools, Ints
from workers.solvers.plans.day import E
from workers.solvers.plans.estimation.estimate import Estimate
from workers.solvers.plans.estimation.groups import THIN_DAYS, Groups
from workers.solvers.plans.estimation.shrinkage import MIN_CUSTOMERS

_MUCH_LEFT_OUT = 0.05
MUCH_DISPERSION = 2.0

_VERDICTS = {
    "model": "The model forecast held-out cycles better than re-pricing past cycles did",
    "past_cycles": "Re-pricing past cycles forecast held-out cycles better than the model did",
    "tie": "The model and re-pricing past cycles tie on held-out cycles",
}


@dataclass(frozen=True)
class Review:
    options: PlansOptions
    result: PlansModelResult
    groups: Groups
    found: Estimate
    sizes: Ints
    """Customers in each fit."""

    def summary(self) -> str:
        result = self.result
        how = {
            "customer": "one by one, with shrinkage" if result.shrunk else "one by one",
            "segment": f"in {counted(result.fits, 'segment')}",
            "pooled": "as one group",
        }[self.options.level]
        sentences = [f"Fitted {counted(result.customers)} {how}"]
        if result.heterogeneity:
            by = "more" if result.heterogeneity.customers_differ else "no more"
            sentences.append(f"{self._who} differ by {by} than sampling noise")
        responds = self.found.response and self.found.response.found
        sentences.append(
            "Usage falls under the overage price" if responds else "No response to price is shown"
        )
        if result.forecast != "model":
            sentences.append(f"Plans are ranked on {FORECASTERS[result.forecast]}")
        elif result.backtest:
            sentences.append(_VERDICTS[result.backtest.better])
        return ". ".join(sentences) + "."

    def checks(self) -> list[Check]:
        checks = [
            self._convergence(),
            self._backtest(),
            self._heterogeneity(),
            self._price_response(),
            self._price_identified(),
            self._price_sign(),
            self._independent_days(),
            *self._coverage(),
            self._history(),
            self._shrinkage(),
            self._zero_days(),
            self._heavy_tails(),
        ]
        return [check for check in checks if check]

    @property
    def _who(self) -> str:
        return "Customers within a segment" if self.options.level == "segment" else "Customers"

    def _customers(self, fits: Bools) -> str:
        return counted(self.sizes[fits].sum())

    def _convergence(self) -> Check:
        if self.found.converged.all():
            return warn_unless("convergence", True, "Every fit reached its optimum.")
        return Check(
            name="convergence",
            status="fail",
            message=(
                f"The fit did not converge for {self._customers(~self.found.converged)}. Find them by "
                "`converged` in the `customers` table and look for extreme values, or for a supplied "
                "reference or prior in other units than the panel's."
            ),
        )

    def _backtest(self) -> Check:
        if not (tested := self.result.backtest):
            return warn_unless(
                "backtest", False, "No customer has two whole cycles of use, so nothing was tested."
            )
        if self.result.forecast != "model" or (self.options.forecast == "auto" and tested.better != "model"):
            return self._contest(tested)
        model, past = tested.model, tested.past_cycles
        advice = {
            "model": "",
            "past_cycles": " Prefer `past_bill` to the model's figures.",
            "tie": " Neither is clearly better: give `past_bill` as much weight as the model's figures.",
        }[tested.better]
        if beaten := tested.winner != "model":
            advice += (
                f" The best forecast was {FORECASTERS[tested.winner or 'model']}: set `forecast` to `auto`."
            )
        return warn_unless(
            "backtest",
            tested.better == "model" and not beaten,
            f"{_VERDICTS[tested.better]}. Over {counted(tested.cycles, 'cycle')}, the model's RMS error in "
            f"usage was {model.usage_rmse:,.4g} against {past.usage_rmse:,.4g}, and in the bill "
            f"{model.bill_rmse:,.4g} against {past.bill_rmse:,.4g}.{advice}",
        )

    def _contest(self, tested: PlansBacktest) -> Check:
        errors = ", ".join(
            f"{getattr(tested, name).usage_rmse:,.4g} for {words}" for name, words in FORECASTERS.items()
        )
        used, winner = FORECASTERS[self.result.forecast], FORECASTERS[tested.winner or "model"]
        outcome = "which nothing clearly beat" if used == winner else f"but the backtest favours {winner}"
        if used == winner == FORECASTERS["trend"]:
            outcome += " at telling customers apart"
        message = (
            f"Plans are ranked on {used}, {outcome}. Over {counted(tested.cycles, 'held-out cycle')}, the "
            f"RMS error in usage was {errors}."
        )
        return warn_unless("backtest", used == winner, message)

    def _heterogeneity(self) -> Check | None:
        if not (test := self.result.heterogeneity):
            return None
        separate = self.options.level == "customer"
        finding = (
            f"they vary {test.ratio:,.2f} times as much as noise would make them (p = {max(test.p, 1e-4):.2g}"
        )
        finding += " or less)" if test.p < 1e-4 else ")"
        if test.customers_differ:
            message = f"{self._who} differ by more than sampling noise: {finding}."
            message += "" if separate else " A shared fit misleads about each of them: use `level: customer`."
        else:
            message = f"{self._who} differ by no more than sampling noise: {finding}."
            message += (
                " Do not read meaning into their differences; `level: pooled` will do." if separate else ""
            )
        return warn_unless("heterogeneity", test.customers_differ == separate, message)

    def _price_response(self) -> Check:
        if not (response := self.found.response):
            message = (
                "No fit has days both with and without an overage charge, so no price response is measured."
            )
            return warn_unless("price_response", False, message)
        size = (
            f"{response.effect:.2f} standard deviations of a day's usage (standard error "
            f"{response.std_error:.2f})"
        )
        if response.found:
            return warn_unless("price_response", True, f"Under the overage price, usage falls by {size}.")
        return warn_unless(
            "price_response",
            False,
            f"There is no evidence that the overage price lowers usage: the measured fall is {size}. Price "
            f"sensitivity is 0 for {self._customers(self.found.habits[:, E] == 0)}, whose expected cost is "
            "simply their expected bill.",
        )

    def _price_identified(self) -> Check:
        unknown = ~self.groups.identified
        if not unknown.any():
            return warn_unless("price_identified", True, "Every fit has days of overage to learn from.")
        borrowed = bool(self.found.response and self.found.response.found)
        if self.options.price_sensitivity is not None:
            source = "`price_sensitivity`"
        elif borrowed:
            source = "the other customers'"
        else:
            source = (
                "the prior's"
                if self.found.habits[unknown, E].any()
                else "0; set `price_sensitivity` if you know it"
            )
        return warn_unless(
            "price_identified",
            borrowed and self.sizes[unknown].sum() <= self.result.customers / 2,
            f"Price sensitivity is not identified for {self._customers(unknown)}, who paid overage never, "
            f"always or in too short a history. They take {source}.",
        )

    def _price_sign(self) -> Check:
        bound = self.found.negative & (self.found.habits[:, E] == 0)
        if not bound.any():
            return warn_unless(
                "price_sign", True, "No price sensitivity had to be stopped from going negative."
            )
        return warn_unless(
            "price_sign",
            False,
            f"Price sensitivity came out negative for {self._customers(bound)} and is held at 0. Heavy days "
            "come in runs and so follow a used-up quota; that does not mean that a price raises usage.",
        )

    def _independent_days(self) -> Check:
        if (ratio := max(self.found.dispersion, self.result.cycle_variation or 1)) < MUCH_DISPERSION:
            return warn_unless("independent_days", True, "Cycles vary about as much as the model expects.")
        effect = (
            "Simulated paths are too narrow and the chance of overage is too near 0 or 1: use "
            "`past_bill_low`, `past_bill_high` and `past_overage_share`."
            if self.result.forecast == "model"
            else "Bills and savings allow for that, but simulated paths are too narrow."
        )
        message = f"Cycles vary {ratio:,.1f} times as much as independent days would make them. {effect}"
        return warn_unless("independent_days", False, message)

    def _coverage(self) -> list[Check]:
        if not (seen := self.result.coverage):
            return []
        message = "Every cycle in the panel is whole."
        if seen.missing_days:
            message = (
                f"Days missing from billing cycles: {seen.missing_days:,}. Part cycles, which are not "
                f"re-priced: {seen.part_cycles:,} of {seen.cycles:,}. Days left out of the fit, as the "
                f"quota left was not known: {seen.days_after_gaps:,}."
            )
        if seen.missing_cycles:
            message += f" Cycles missing altogether, which the fit skips: {seen.missing_cycles:,}."
        checks = [warn_unless("missing_days", not seen.missing_days, message)]
        if seen.days_over_cap:
            checks.append(
                Check(
                    name="hard_cap",
                    status="fail" if seen.days_over_cap > _MUCH_LEFT_OUT * seen.days else "warn",
                    message=(
                        f"Usage passes a hard cap on {counted(seen.days_over_cap, 'day')}, which the fit "
                        "leaves out. A blank `overage_price` means a hard cap: write 0 where overage is "
                        "free."
                    ),
                )
            )
        elif seen.days_at_cap:
            message = (
                f"The fit leaves out {counted(seen.days_at_cap, 'day')} on which a hard cap was used up."
            )
            checks.append(warn_unless("hard_cap", True, message))
        return checks

    def _history(self) -> Check:
        thin = self.groups.positive < THIN_DAYS
        if not thin.any():
            return warn_unless("history", True, f"Every fit has at least {THIN_DAYS} days of use.")
        effect = (
            "Their figures lean on the other customers'" if self.found.shrunk else "Their figures are rough"
        )
        return warn_unless(
            "history",
            False,
            f"There are under {THIN_DAYS} days of use for {self._customers(thin)}. {effect}.",
        )

    def _shrinkage(self) -> Check | None:
        if self.options.level != "customer" or self.result.customers == 1:
            return None
        if self.found.shrunk:
            return warn_unless(
                "shrinkage", True, "Each customer's fit is pulled toward the others' to cut its noise."
            )
        why = (
            f"it needs {MIN_CUSTOMERS} customers with enough history"
            if self.options.shrinkage
            else "it is off"
        )
        message = (
            f"There is no shrinkage, as {why}. One customer's fit is mostly noise: see its standard errors."
        )
        return warn_unless("shrinkage", False, message)

    def _zero_days(self) -> Check:
        few, odd = (
            self.groups.few_zeros,
            self.found.steep_kappa | (self.groups.absent & ~self.groups.few_zeros),
        )
        sentences = ["Days without use are fitted against the quota left."] if not few.all() else []
        if few.any():
            sentences.append(
                f"With few or no zero days, or little else, `kappa` is 0 for {self._customers(few)}."
            )
        if odd.any():
            sentences.append(
                f"They come in long runs for {self._customers(odd)}, as when a home is empty or a meter "
                "fails, so `kappa` is held. Blank the usage of such days if they will not recur."
            )
        return warn_unless("zero_days", not odd.any(), " ".join(sentences))

    def _heavy_tails(self) -> Check:
        if not self.found.heavy_tailed.any():
            return warn_unless("heavy_tails", True, "No fit has heavier tails than the model can hold.")
        return warn_unless(
            "heavy_tails",
            False,
            "Daily usage has heavier tails than the model can hold for "
            f"{self._customers(self.found.heavy_tailed)}, so `beta` is at its floor. Very heavy days are "
            "likelier than it says: look at `past_bill_high`.",
        )
