"""A fit's result and tables."""

from dataclasses import dataclass
from itertools import zip_longest
from typing import Any

import numpy as np
import polars as pl

from app.engines.pricing.bounds import Equation
from app.engines.pricing.model import (
    PERIODS_SHOWN,
    PricingBacktest,
    PricingBand,
    PricingEstimate,
    PricingLogModel,
    PricingSeries,
)
from app.engines.pricing.options import PricingOptions
from workers.jobs.pricing.fitting.series import Band, Study
from workers.jobs.pricing.stored import Logarithmic
from workers.solvers.numerics.threads import Progress
from workers.solvers.pricing.estimation.backtest import EQUATIONS, Score, Scores, verdict
from workers.solvers.pricing.estimation.forecasters import stand_in

_NAMES = {"firm": pl.String, "service": pl.String}
_ERRORS = ("wape", "rmse", "wape_whole", "wape_horizon")
_NUMBERS = (
    "next_sensitivity",
    "noise_sd",
    "r_hat",
    "effective_draws",
    "carry_over",
    "log_sensitivity",
    "elasticity",
)
_ELASTICITIES = ("short_run_elasticity", "short_run_error", "long_run_elasticity", "long_run_error")


def _errors(score: Score, horizon: int) -> dict[str, float]:
    figures = score.wape, score.near.rmse, score.wape_whole, score.wapes[:horizon][-1]
    return dict(zip(_ERRORS, figures, strict=True))


def backtest(scores: Scores, equation: Equation, options: PricingOptions) -> PricingBacktest:
    horizon, tried = options.backtest_horizon, EQUATIONS[: 2 if options.equation == "paper" else None]
    return PricingBacktest.model_validate(
        {
            "verdict": verdict(scores, equation, horizon),
            "verdicts": {name: verdict(scores, name, horizon) for name in tried},
            "winner": next(iter(scores), None),
            "observations": scores["median"].near.count if scores else 0,
            "scores": [{"name": name, **_errors(score, horizon)} for name, score in scores.items()],
            "horizon": min(horizon, len(scores["median"].wapes)) if scores else None,
        }
    )


def _log_model(study: Study) -> PricingLogModel | None:
    if not isinstance(log := study.series.equations.get("log"), Logarithmic):
        return None
    intercept, carry_over, sensitivity = (
        PricingEstimate(estimate=value, std_error=error)
        for value, error in zip(log.coefficients, np.sqrt(np.diag(log.covariance)), strict=True)
    )
    return PricingLogModel(
        intercept=intercept,
        carry_over=carry_over,
        sensitivity=sensitivity,
        elasticity=-sensitivity.estimate * study.mean_price,
        noise_sd=log.noise_sd,
    )


def _band(labels: list[str], band: Band) -> PricingBand:
    """The latest periods that both have."""
    mean, low, high = (values[-len(labels) :].tolist() for values in band)
    return PricingBand(periods=labels[-len(mean) :], mean=mean, low=low, high=high)


def _columns(name: str, band: Band) -> dict[str, Any]:
    return dict(zip((name, f"{name}_low", f"{name}_high"), band, strict=True))


@dataclass(frozen=True)
class Report:
    studies: list[Study]
    winner: str
    past_labels: list[str]
    coming_labels: list[str]
    horizon: int

    def _demand(self, study: Study) -> Band:
        return study.demand[stand_in(self.winner, study.demand)]

    def shown(self, study: Study) -> PricingSeries:
        series = study.series
        return PricingSeries.model_validate(
            {
                "firm": series.firm,
                "service": series.service,
                "method": study.method,
                "last_price": series.past_prices[-1],
                "price_min": series.price_range[0],
                "price_max": series.price_range[1],
                "forecast": _band(self.coming_labels, study.forecast),
                "sensitivity": study.sensitivity
                and _band(self.past_labels[-PERIODS_SHOWN:], study.sensitivity),
                "demand_forecast": _band(self.coming_labels, self._demand(study)),
                "observations": study.observations,
                "coefficients": study.coefficients,
                "bic": study.bic,
                "sampler": vars(study.mixing) if study.mixing else None,
                "log_model": _log_model(study),
                "elasticity": study.elasticity,
            }
        )

    def tables(self, progress: Progress) -> dict[str, pl.DataFrame]:
        past, coming = pl.Series(self.past_labels), pl.Series(self.coming_labels)
        rows, scores, histories, forecasts = [], [], [], []
        for done, study in enumerate(self.studies):
            progress(done / len(self.studies), "tabulating")
            names = {"firm": study.series.firm, "service": study.series.service}
            rows.append(names | _row(study))
            scores += [
                {**names, "forecaster": name, **_errors(one, self.horizon)}
                for name, one in study.scores.items()
            ]
            learned = study.sensitivity or (np.empty(0),) * 3
            periods = past.tail(len(learned[0]))
            histories.append(pl.DataFrame({**names, "period": periods, **_columns("sensitivity", learned)}))
            bands = _columns("sensitivity", study.forecast) | _columns("demand", self._demand(study))
            forecasts.append(pl.DataFrame({**names, "period": coming, **bands}))
        return {
            "series": pl.DataFrame(
                rows, schema_overrides=dict.fromkeys(_NUMBERS + _ELASTICITIES, pl.Float64)
            ),
            "sensitivity": pl.concat(histories, rechunk=True),
            "forecast": pl.concat(forecasts, rechunk=True),
            "backtest": pl.DataFrame(
                scores, {**_NAMES, "forecaster": pl.String, **dict.fromkeys(_ERRORS, pl.Float64)}
            ),
        }


def _row(study: Study) -> dict[str, Any]:
    log, mixing = _log_model(study), study.mixing
    numbers = (
        float(study.forecast[0][0]),
        study.coefficients.get("noise_sd"),
        *((mixing.r_hat, mixing.effective_draws) if mixing else (None, None)),
        *((log.carry_over.estimate, log.sensitivity.estimate, log.elasticity) if log else (None, None, None)),
    )
    runs = (study.elasticity.short_run, study.elasticity.long_run) if study.elasticity else ()
    elasticities = [figure for run in runs for figure in (run.estimate, run.std_error)]
    return {
        "method": study.method,
        "observations": study.observations,
        **dict(zip(_NUMBERS, numbers, strict=True)),
        **{f"{name}_verdict": outcome for name, outcome in study.series.verdicts.items()},
        **dict(zip_longest(_ELASTICITIES, elasticities)),
    }
