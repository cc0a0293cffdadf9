"""What a scenario's settings come to for one channel."""

from app.engines.portfolio.settings import (
    PortfolioChannel,
    PortfolioControl,
    PortfolioEffort,
    PortfolioSettings,
)
from workers.jobs.wording import listed
from workers.solvers.errors import SolverError


def require_channels(settings: PortfolioSettings, known: list[str]) -> None:
    if unknown := [own.name for own in settings.channels if own.name not in known]:
        raise SolverError(
            f"`channels` names {unknown[0]!r}, which the model lacks. It has {listed(known, 20)}."
        )


def own_terms(settings: PortfolioSettings, name: str) -> PortfolioChannel:
    return next((own for own in settings.channels if own.name == name), PortfolioChannel(name=name))


def effort_terms(settings: PortfolioSettings, name: str) -> PortfolioEffort:
    return settings.effort.model_copy(update=_overrides(settings.effort, own_terms(settings, name)))


def mass_terms(settings: PortfolioSettings, name: str) -> PortfolioControl:
    own = own_terms(settings, name)
    return settings.mass.model_copy(update=_overrides(settings.mass, own))


def _overrides(shared: PortfolioControl, own: PortfolioChannel) -> dict[str, object]:
    """A shared limit yields to the channel's own other one."""
    given = {
        name: value for name in ("min", "max", "menu", "cost") if (value := getattr(own, name)) is not None
    }
    if own.max is not None and own.min is None and shared.min is not None:
        given["min"] = min(shared.min, own.max)
    if own.min is not None and own.max is None and shared.max is not None:
        given["max"] = max(shared.max, own.min)
    return given
