"""Join a model and a scenario's settings into a market."""

from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np

from app.engines.pricing.bounds import Equation
from app.engines.pricing.settings import (
    PricingCovariate,
    PricingFirmSettings,
    PricingServiceSettings,
    PricingSettings,
    unknown_name,
)
from app.vocabulary.errors import InvalidInputError
from workers.jobs.pricing.stored import Elastic, Series
from workers.jobs.pricing.wording import UNLOGGED, named
from workers.solvers.pricing.demand import LARGEST_LOG
from workers.solvers.pricing.planning.market import Market, Offer, Resource

MOST_PRICES = 200_000


@dataclass(frozen=True)
class Brief:
    """The market, and the series behind each of its planned offers, which come first."""

    market: Market
    series: list[Series]
    names: list[str]
    """What the settings call each one's service."""
    equation: Equation
    held_back: frozenset[str] = frozenset()
    """Firms whose limits were narrowed for caution."""


def brief(
    known: list[Series],
    settings: PricingSettings,
    equation: Equation,
    unnamed: list[str],
    covariates: list[str],
) -> Brief:
    """`unnamed` lists the columns that the panel lacked: its one firm or service takes any name."""
    by_firm: dict[str, dict[str, Series]] = defaultdict(dict)
    for one in known:
        by_firm[one.firm][one.service] = one
    firms = settings.firms or [
        PricingFirmSettings.model_construct(name=name)
        for name, services in by_firm.items()
        if any(equation in one.equations for one in services.values())
    ]
    if not firms:
        raise InvalidInputError(
            f"The model has no {equation} equation: {known[0].obstacle or UNLOGGED}. Leave out "
            "`equation`, or fit again."
        )
    chosen: list[tuple[PricingFirmSettings, PricingServiceSettings, Series]] = []
    for firm in firms:
        name = known[0].firm if "firm" in unnamed and len(firms) == 1 else firm.name
        if name not in by_firm:
            raise unknown_name("firm", firm.name, list(by_firm))
        chosen += [(firm, *pair) for pair in _services(firm, by_firm[name], equation, "service" in unnamed)]
    if len(chosen) * settings.horizon > MOST_PRICES:
        raise InvalidInputError(
            f"{len(chosen):,} series over {settings.horizon} periods is more than the {MOST_PRICES:,} "
            "prices that a scenario can hold. List fewer in `firms`, or shorten the `horizon`."
        )
    chosen = [
        (firm, service, _foreseeing(one, [*settings.covariates, *service.covariates], covariates))
        for firm, service, one in chosen
    ]
    offers = [_offer(*choice, equation, settings) for choice in chosen]
    planned = {(one.firm, one.service) for _, _, one in chosen}
    contested = {service for _, service in planned}
    offers += [
        Offer(one.firm, one.service, np.array(one.past_prices))
        for one in known
        if one.service in contested and (one.firm, one.service) not in planned
    ]
    rows = {(firm.name, service.name): row for row, (firm, service, _) in enumerate(chosen)}
    resources = [resource for firm in firms for resource in _resources(firm, rows)]
    market = Market(offers, resources, settings.horizon, settings.discount)
    return Brief(market, [one for _, _, one in chosen], [service.name for _, service, _ in chosen], equation)


def _services(
    firm: PricingFirmSettings, known: dict[str, Series], equation: Equation, any_name: bool
) -> list[tuple[PricingServiceSettings, Series]]:
    modelled = [name for name, one in known.items() if equation in one.equations]
    services = firm.services or [
        PricingServiceSettings.model_construct(name=name) for name in modelled or known
    ]
    pairs = []
    for service in services:
        one = next(iter(known.values())) if any_name and len(services) == 1 else known.get(service.name)
        if one is None:
            raise unknown_name(f"service of {firm.name} named", service.name, list(known))
        if equation not in one.equations:
            cause = one.obstacle or f"{UNLOGGED}, so it has no {equation} equation"
            raise InvalidInputError(f"Prices cannot be planned for {named([one])}: {cause}. Leave it out.")
        pairs.append((service, one))
    return pairs


def _foreseeing(series: Series, given: list[PricingCovariate], covariates: list[str]) -> Series:
    for one in given:
        if one.name not in covariates:
            raise unknown_name("covariate", one.name, covariates or ["none"])
        if isinstance(elastic := series.equations.get("elasticity"), Elastic):
            changed = elastic.given(covariates.index(one.name), one.values)
            if max(map(abs, changed.held)) > LARGEST_LOG:
                raise InvalidInputError(
                    f"Those values of {one.name!r} take demand for {named([series])} beyond any plausible "
                    "size. Give them in the panel's units."
                )
            series = replace(series, equations=series.equations | {"elasticity": changed})
    return series


def _offer(
    firm: PricingFirmSettings,
    service: PricingServiceSettings,
    series: Series,
    equation: Equation,
    settings: PricingSettings,
) -> Offer:
    low = series.price_range[0] if service.price_min is None else service.price_min
    high = series.price_range[1] if service.price_max is None else service.price_max
    if low > high:
        raise InvalidInputError(
            f"The price range of {named([series])} would run from {low:g} down to {high:g}, as a limit that "
            "is left out comes from the history. Give both `price_min` and `price_max`."
        )
    limited = firm.strategy == "dynamic" and service.max_price_change is not None
    return Offer(
        firm.name,
        series.service,
        np.array(series.past_prices),
        series.equations[equation].curve(settings.horizon),
        firm.strategy,
        low,
        high,
        service.unit_cost,
        (service.max_price_change or 0.0) if limited else np.inf,
        service.terminal_value,
        settings.after_effects,
    )


def _resources(firm: PricingFirmSettings, rows: dict[tuple[str, str], int]) -> list[Resource]:
    for resource in firm.resources:
        for name in resource.services:
            if (firm.name, name) not in rows:
                planned = [service for owner, service in rows if owner == firm.name]
                raise unknown_name(f"planned service of {firm.name} named", name, planned)
    return [
        Resource(one.name, one.capacity, tuple(rows[firm.name, name] for name in one.services))
        for one in firm.resources
    ]
