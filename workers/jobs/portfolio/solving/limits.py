"""What a plan may spend, by segment, and whom it must leave alone, under either dynamics."""

from math import inf

import numpy as np
import polars as pl

from app.engines.portfolio.settings import PortfolioControl, PortfolioEffort, PortfolioSettings
from workers.jobs.portfolio.stored import Range
from workers.solvers.errors import SolverError
from workers.solvers.numerics.arrays import Bools, Floats, Ints
from workers.solvers.portfolio.curves import Curve, amount_costing

NO_SEGMENT = "all"


def segment_places(segment: pl.Series) -> tuple[list[str], Ints]:
    """The segments' names, and each customer's place among them."""
    names = segment.fill_null(NO_SEGMENT)
    segments = names.unique().sort().to_list()
    return segments, names.cast(pl.Enum(segments)).to_physical().to_numpy().astype(np.int64)


def do_not_contact(customers: pl.Series, everyone: pl.Series, ids: list[str]) -> tuple[Bools, pl.Series]:
    """Which customers are listed, and the ids that match none, either as given or as a panel stores them."""
    given, known = pl.Series("customer", ids, pl.String), everyone.implode()
    if not ids:
        return np.zeros(len(customers), np.bool_), given
    tidied = given.str.strip_chars().str.normalize("NFC")
    # A join stores e-mail addresses in lower case.
    lowered = tidied.str.to_lowercase()
    tidied = lowered.zip_with(lowered.is_in(known) & ~tidied.is_in(known) & tidied.str.contains("@"), tidied)
    listed = given.zip_with(given.is_in(known), tidied)
    return customers.is_in(listed.implode()).to_numpy(), listed.filter(~listed.is_in(known)).unique().sort()


def limits_of(
    name: str, control: PortfolioControl, seen: Range | None, curve: Curve, settings: PortfolioSettings
) -> tuple[float, float]:
    """A limit that is not given comes from the panel, or else from the budget, and yields to one that is."""
    least, most = control.min, control.max
    if most is None and seen is None and settings.budget is None:
        raise SolverError(
            f"A supplied model has no panel to give limits. Set `{name}.max` (0 for none) or a `budget`."
        )
    if most is None:
        # Beyond what any budget buys, so that it is the budget that binds.
        beyond = 2 * max(settings.budget or 0, *settings.budget_curve, 0)
        most = max(seen.max if seen else min(amount_costing(curve, beyond), 1e15), least or 0)
    if least is None:
        least = min(seen.min if seen else 0, most)
    return float(least), float(most)


def effort_limits(
    effort: PortfolioEffort,
    settings: PortfolioSettings,
    seen: Range | None,
    curve: Curve,
    menu: Floats,
    segments: list[str],
) -> tuple[tuple[float, float], Floats]:
    seen = Range(min=menu[0], max=menu[-1]) if len(menu) else seen
    least, most = limits_of("effort", effort, seen, curve, settings)
    table = np.tile(_on_menu("`effort`", least, most, menu), (len(segments), 1))
    places = {name: place for place, name in enumerate(segments)}
    for own in effort.segments:
        if own.segment not in places:
            known = ", ".join(map(repr, segments[:10]))
            raise SolverError(
                f"`effort.segments` names {own.segment!r}, which the model lacks. It has {known}."
            )
        low = min(least, inf if own.max is None else own.max) if own.min is None else own.min
        high = max(most, low) if own.max is None else own.max
        table[places[own.segment]] = _on_menu(f"the segment {own.segment!r}", low, high, menu)
    return _on_menu("`effort`", least, most, menu), table


def _on_menu(whose: str, least: float, most: float, menu: Floats) -> tuple[float, float]:
    if not len(menu) or most == 0:
        return least, most
    allowed = menu[(least <= menu) & (menu <= most)]
    if not len(allowed):
        raise SolverError(
            f"No amount of `effort.menu` lies within the limits of {whose}, {least:g} to {most:g}. "
            "Add one, or widen the limits."
        )
    return float(allowed[0]), float(allowed[-1])
