"""The engines. Each module or package here that defines `ENGINE` is one; nothing else lists them."""

import importlib
import pkgutil
from functools import cache

from app.engines.contract import Engine
from app.panels.kinds import PanelKind
from app.panels.logs.kinds import TABLES
from app.vocabulary.errors import InvalidInputError

MAIN_ENGINE = "portfolio"


@cache
def engines() -> dict[str, Engine]:
    """Every engine by name, the main one first."""
    modules = (
        importlib.import_module(f"{__name__}.{found.name}") for found in pkgutil.iter_modules(__path__)
    )
    found = [module.ENGINE for module in modules if hasattr(module, "ENGINE")]
    return {engine.name: engine for engine in sorted(found, key=lambda engine: engine.name != MAIN_ENGINE)}


def panel_kind(name: str) -> PanelKind:
    kinds = {engine.panel.name: engine.panel for engine in engines().values()} | TABLES
    if name not in kinds:
        raise InvalidInputError(f"There is no panel kind {name!r}. Choose from: {', '.join(kinds)}.")
    return kinds[name]
