"""What the learned dynamics say of each channel, as the API gives it."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from app.engines.portfolio.channels import PortfolioChannelFit, PortfolioGroupReturn, PortfolioInterval
from app.engines.portfolio.model import PortfolioSalesSplit
from app.vocabulary.wording import counted
from workers.jobs.portfolio.customer_bands import by_lapse, by_size
from workers.jobs.portfolio.fitting.learned.findings import LearnedFindings
from workers.jobs.portfolio.fitting.learned.ledger import Ledger
from workers.jobs.portfolio.fitting.learned.traits import term_slices
from workers.jobs.portfolio.intervals import curve_of, quantiles_of, spread_of
from workers.jobs.wording import rough_amount
from workers.solvers.numerics.arrays import Bools, Floats
from workers.solvers.portfolio.learned.estimation import media
from workers.solvers.portfolio.learned.estimation.moments import columns_of
from workers.solvers.portfolio.learned.estimation.survey import Standing
from workers.solvers.portfolio.learned.response import FATIGUE, FIRST_TRAIT

_CURVE_POINTS, _SHOWN_PERIODS, _SAMPLED, _MASS_LAGS = 21, 120, 50_000, 24


def channels(findings: LearnedFindings) -> list[PortfolioChannelFit]:
    ledger = findings.ledger
    direct = [_direct(findings, place) for place, name in enumerate(ledger.direct) if ledger.has_effort(name)]
    return direct + [_mass(findings, place) for place in range(len(ledger.mass))]


def _direct(findings: LearnedFindings, channel: int) -> PortfolioChannelFit:
    model, ledger, whole = findings.model, findings.ledger, findings.survey.whole
    response, name = model.responses[channel], ledger.direct[channel]
    yearly = findings.survey.recent.spent[channel] / ledger.replayed
    if not (model.support.known[channel] and whole.spent[channel]):
        return PortfolioChannelFit(name=name, kind="direct", spend=yearly, return_=None, held=True)
    amounts, curves, every_lag = response.amounts, model.curves(channel), np.ones(len(model.lags))
    per_unit = whole.pushes[channel] * model.unit / whole.spent[channel]
    pushes, a_little_more = curves @ per_unit, (amounts.read(curves, 1.1 * amounts.knots) - curves) / 0.1
    standing = findings.standing.take(slice(None, None, 1 + len(findings.standing) // _SAMPLED))
    terms, scale = model.prospects(channel, standing)
    weighted = terms * scale

    def on(members: Bools | slice, spend: Floats) -> Floats:
        each = np.multiply.outer(amounts.read(curves, spend).T, weighted[:, members].mean(axis=1))
        return model.caused(channel, each, every_lag)

    sizes, typical = model.support.sizes[channel], np.array([amounts.typical])
    spend = np.r_[0, sizes] if len(sizes) else amounts.knots[-1] * np.linspace(0, 1, _CURVE_POINTS) ** 2
    total = spread_of(model.caused(channel, pushes, every_lag))
    tired = np.zeros_like(pushes)
    tired[:, FATIGUE] = -pushes[:, :1]
    clear = total.low * total.high > 0
    return PortfolioChannelFit(
        name=name,
        kind="direct",
        spend=yearly,
        return_=total,
        lags=[0.0] * model.delay + (response.effects @ pushes[0]).tolist(),
        curve=curve_of(spend, [spread_of(draws) for draws in on(slice(None), spend).T]),
        marginal_return=None
        if len(sizes)
        else spread_of(model.caused(channel, a_little_more @ per_unit, every_lag)),
        typical=sizes[np.argmin(np.abs(sizes - typical))] if len(sizes) else amounts.typical,
        size_power=response.power,
        fatigue=spread_of(model.caused(channel, tired, every_lag) / total.estimate) if clear else None,
        groups=[
            PortfolioGroupReturn(
                by=by, group=group, share=members.mean(), return_=spread_of(on(members, typical) / typical)
            )
            for by, group, members in _groups(ledger, standing)
            if 0 < members.mean() < 1
        ],
        hidden_cause=_hidden_cause(findings, channel),
    )


def _groups(ledger: Ledger, standing: Standing) -> Iterator[tuple[str, str, Bools]]:
    for trait, terms in zip(ledger.traits, term_slices(ledger.traits), strict=True):
        columns = standing.traits[terms.start - FIRST_TRAIT : terms.stop - FIRST_TRAIT]
        yield from ((trait.name, group, members) for group, members in trait.groups(columns).items())
    yield from by_size(standing.expected, "expected sales")
    yield from by_lapse(standing.idle)


def _hidden_cause(findings: LearnedFindings, channel: int) -> float | None:
    """Cinelli and Hazlett's (2020) robustness value, for the lag with the largest effect."""
    history, dynamics = findings.survey.history, findings.model.estimate.dynamics
    main, rows = channel * columns_of(dynamics), history.variation[channel, 0]
    if not (rows and history.spread[main, main]) or findings.model.estimate.overruled[channel]:
        return None
    strength = np.square(dynamics.responses[channel].effects[:, 0]).max() * history.slopes[main, main] ** 2
    square = strength / history.spread[main, main] / rows
    return float((np.sqrt(square**2 + 4 * square) - square) / 2)


def _lifetime(findings: LearnedFindings) -> Floats:
    """A new customer's expected sales in each of their first periods."""
    model, standing = findings.model, findings.standing
    recent = standing.expected[standing.fresh > 0.5]
    each = model.unit * float((recent if len(recent) >= 30 else standing.expected).mean())
    later = each * model.fading.total(
        np.arange(findings.ledger.options.forecast_periods - 1, dtype=np.float64)
    )
    return np.asarray(np.r_[model.market.first_sales, later])


def _mass(findings: LearnedFindings, place: int) -> PortfolioChannelFit:
    ledger, market, totals = findings.ledger, findings.model.market, findings.survey.totals
    name, spend, held = ledger.mass[place], market.past[place], bool(market.held[place])
    yearly = spend[-ledger.year_periods :].mean()
    if not (spend[1:].any() and media.has_room(findings.mass.series.level, findings.mass.series)):
        return PortfolioChannelFit(name=name, kind="mass", spend=yearly, return_=None, held=True)
    lifetime, studied = _lifetime(findings), totals.exposure > 0
    stakes = np.array([findings.mass.series.sales, totals.arrivals * lifetime.sum()]) * studied
    shares, shapes = findings.mass.shares[:, :, place], market.draws.shape[..., place]
    lifts = market.draws.lift[..., place]
    existing, arriving = np.einsum("kdt,kt->kd", -np.expm1(-shares), stakes) / (spend @ studied)
    # Spend that is a share higher raises every stock by that share.
    saturation = np.divide(shares, lifts[..., None], out=np.zeros_like(shares), where=lifts[..., None] > 0)
    marginal = np.einsum("kdt,kt->d", shares * (1 - saturation), stakes) / (spend @ studied)
    delay, carry, half = np.moveaxis(media.SHAPES[shapes][..., None], 2, 0)
    lag = np.arange(_MASS_LAGS) - delay
    timing = (1 - carry) * carry ** lag.clip(0) * (lag >= 0)
    later = np.convolve(arriving @ timing[1], np.abs(lifetime) / max(np.abs(lifetime).sum(), 1e-300))
    lags = (later + np.pad(existing @ timing[0], (0, len(lifetime) - 1))) / len(existing)
    levels = np.linspace(0, spend.max(), _CURVE_POINTS)
    reach = levels / (levels + spend.mean() * half)
    without = np.einsum("kdt,kt->kd", np.exp(-shares), stakes) / studied.sum()
    caused = np.einsum("kd,kdl->ld", without, np.expm1(lifts[..., None] * reach))
    return PortfolioChannelFit(
        name=name,
        kind="mass",
        spend=yearly,
        # Something else may be behind all that a held channel seems to do.
        return_=quantiles_of(existing + arriving).model_copy(update={"low": 0.0} if held else {}),
        lags=lags[:_MASS_LAGS].tolist(),
        curve=curve_of(levels, [quantiles_of(draws) for draws in caused]),
        marginal_return=quantiles_of(marginal),
        carry_over=quantiles_of(_off_the_grid(carry[0, :, 0])),
        new_customers=quantiles_of(-np.expm1(-shares[1]) @ (totals.arrivals * studied) / studied.sum()),
        held=held,
    )


def _off_the_grid(carries: Floats) -> Floats:
    """A carry stands for those nearer to it than to its neighbours."""
    steps = np.interp(carries, media.CARRIES, np.gradient(media.CARRIES))
    return np.asarray(np.maximum(carries + steps * (np.arange(len(carries)) % 7 - 3) / 6, 0))


def sales_split(findings: LearnedFindings, fits: list[PortfolioChannelFit]) -> PortfolioSalesSplit:
    ledger, survey, shares = findings.ledger, findings.survey, findings.mass.shares.mean(axis=1)
    lags = {fit.name: fit.lags or [0] for fit in fits if fit.kind == "direct"}
    sums = ledger.frame.group_by("period").agg(pl.col("value", *lags).sum())
    totals = np.zeros((1 + len(lags), ledger.periods))
    totals[:, sums["period"].to_numpy()] = sums.drop("period").to_numpy().T
    sales, index = totals[0], findings.model.estimate.dynamics.index
    direct = np.zeros((len(lags), ledger.periods))
    for place, (spend, by_lag) in enumerate(zip(totals[1:], lags.values(), strict=True)):
        season = index ** findings.model.responses[place].power
        direct[place] = (
            np.convolve(spend, by_lag)[: ledger.periods] * season * spend.sum() / max(spend @ season, 1e-300)
        )
    together = shares.sum(axis=1, keepdims=True)
    parts = shares * np.divide(-np.expm1(-together), together, out=np.ones_like(together), where=together > 0)
    lifetime = _lifetime(findings)
    arrivals = survey.totals.arrivals * (survey.totals.exposure > 0)
    brought = np.array([np.convolve(row * arrivals, lifetime)[: ledger.periods] for row in parts[1]])
    mass = parts[0] * (sales - direct.sum(axis=0)) + brought.reshape(parts[0].shape)
    named = {**dict(zip(lags, direct, strict=True)), **dict(zip(ledger.mass, mass, strict=True))}
    shown = ledger.history.rows.periods[-_SHOWN_PERIODS:]
    return PortfolioSalesSplit(
        periods=[ledger.history.label(period) for period in shown],
        sales=sales[shown].tolist(),
        base=(sales - sum(named.values()))[shown].tolist(),
        channels={name: row[shown].tolist() for name, row in named.items()},
    )


def stated(figure: PortfolioInterval) -> str:
    return (
        f"{rough_amount(figure.estimate)} (95% interval {rough_amount(figure.low)} to "
        f"{rough_amount(figure.high)})"
    )


def summary(findings: LearnedFindings, fits: list[PortfolioChannelFit]) -> str:
    ledger = findings.ledger
    sentences = [
        f"Learned from {counted(ledger.customers)} over {len(ledger.history.rows.periods):,} periods."
    ]
    for fit in fits:
        if fit.return_:
            first = fit.lags[0] / fit.return_.estimate if fit.return_.low > 0 else -1
            soon = f", {first:.0%} of it in the same period" if 0 <= first <= 1 else ""
            sentences.append(
                f"Each unit spent on `{fit.name}` has caused sales of {stated(fit.return_)}{soon}."
            )
        elif fit.spend:
            sentences.append(f"The panel cannot show what `{fit.name}` does.")
    if not any(fit.spend or fit.return_ for fit in fits):
        sentences.append("With no spend in the panel, it gives forecasts and values only.")
    return " ".join(sentences)
