"""Turn options into the regression that they ask for, and name what its coefficients mean."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from app.engines.portfolio.options import LEVERS, PortfolioOptions
from app.engines.portfolio.parameters import LARGEST_AMOUNT
from workers.jobs.portfolio.history import History, Segments
from workers.solvers.errors import SolverError
from workers.solvers.numerics.arrays import Bools, Floats, read_only
from workers.solvers.portfolio.paper.estimation.design import Design, Variable, constant
from workers.solvers.portfolio.paper.estimation.rows import Source
from workers.solvers.portfolio.paper.estimation.rows_kernel import logarithms

EFFECTS = ("persistence", "effort", "effort_by_state", "mass", "price")
"""The coefficients that the stored model keeps. All else goes into its intercepts."""

_RESPONSES: dict[str, Callable[[Floats], Floats]] = {
    "log1p": np.log1p,
    "log": np.log,
    "linear": np.positive,
    "sqrt": np.sqrt,
}


@dataclass(frozen=True)
class Terms:
    """A loading is a vector of weights on the regression's coefficients."""

    design: Design
    named: dict[str, Floats]
    """The loading of each reported coefficient."""
    levels: frozenset[str]
    """The names of the constant and the dummies, which take up whatever cannot be told from them."""
    by_group: dict[str, Floats]
    """For each of `EFFECTS` in the model: (groups, coefficients), its loading in each group."""
    regressor: dict[str, int]
    """For the same: the regressor that it multiplies."""
    folded: Bools
    """(coefficients,) the constant, dummies and controls."""

    @property
    def effort(self) -> Variable:
        starts = [where.start for where in self.design.regressor_slices]
        return self.design.variables[starts.index(self.regressor["effort"])]


def transform(options: PortfolioOptions, lever: str, amounts: Floats) -> Floats:
    """What a lever's coefficient multiplies."""
    if lever == "price":
        return amounts**options.price_power
    return _RESPONSES[options.response](amounts / options.response_unit)


def lever_source(history: History, options: PortfolioOptions, lever: str) -> Source:
    if lever not in modelled_levers(history, options):
        return lambda rows: np.zeros(rows.stop - rows.start)
    read = history.column(lever)
    if lever != "price" and options.response in ("log1p", "log"):
        unit, plus_one = float(options.response_unit), options.response == "log1p"
        return lambda rows: logarithms(read_only(read(rows)), unit, plus_one)
    return lambda rows: transform(options, lever, read(rows))


def modelled_levers(history: History, options: PortfolioOptions) -> list[str]:
    return [lever for lever in LEVERS if history.has(lever) and getattr(options.roles, lever) != "excluded"]


def require_fit_for_use(history: History, options: PortfolioOptions) -> None:
    """Refuse a panel that cannot support the regression, naming the cause."""
    needed = 2 + max([*options.value_lags, *(lag for control in options.controls for lag in control.lags)])
    if (longest := history.rows.longest_span + 1) < needed:
        raise SolverError(
            f"Too few periods: no customer's history spans more than {longest}, and these lags need at least "
            f"{needed}. The tests of the fit need {needed + 2}. Add periods, or use shorter ones."
        )
    _require_variation(history, "value", "Check that the right column was read as `value`.")
    for control in options.controls:
        _require_variation(history, control.name, "Remove it from `controls`.")
    for lever in modelled_levers(history, options):
        remedy = f'Add periods in which it varies, or set `roles.{lever}` to "excluded".'
        with np.errstate(divide="ignore", over="ignore"):
            ends = transform(options, lever, np.array(_require_variation(history, lever, remedy)))
        if not np.isfinite(ends).all():
            option = "`price_power`" if lever == "price" else '`response`, such as "log1p"'
            raise SolverError(
                f"Column `{lever}` holds a 0, where the response is undefined. Choose another {option}."
            )


def build_terms(history: History, options: PortfolioOptions) -> Terms:
    variables, segments = _variables(history, options), history.segments
    design = Design(
        rows=history.rows,
        outcome=history.value,
        variables=tuple(variables.values()),
        system=options.method == "system",
        collapse=options.collapse or options.method == "anderson_hsiao",
        period_dummies=options.period_dummies,
        group=segments.group if segments.levels else None,
        contrasts=_contrasts(segments),
    )
    design.require_bounded()
    unit = np.eye(design.regressor_count)
    named: dict[str, Floats] = {}
    by_group, regressor, levels = {}, {}, set()
    folded = np.ones(design.regressor_count, dtype=np.bool_)
    for (name, variable), where in zip(variables.items(), design.regressor_slices, strict=False):
        own = {_name(name, lag): row for lag, row in zip(variable.lags, unit[where], strict=False)}
        contrasted = unit[where][len(variable.lags) :]
        if variable.contrasted:
            own |= _level_loadings("" if name == "constant" else f"{name}:", segments, contrasted)
        named |= own
        if name == "constant":
            levels |= set(own)
        if name in EFFECTS:
            by_group[name] = np.tile(unit[where.start], (segments.count, 1))
            if variable.contrasted:
                by_group[name] += design.contrasts.T @ contrasted
            regressor[name], folded[where] = where.start, False
    if design.dummy_count:
        names = [f"period={history.label(period)}" for period in design.fitted_periods[1:]]
        named |= dict(zip(names, unit[-design.dummy_count :], strict=True))
        levels |= set(names)
    ordered = {name: named[name] for name in EFFECTS if name in named} | named
    return Terms(design, ordered, frozenset(levels), by_group, regressor, folded)


def _require_variation(history: History, name: str, remedy: str) -> tuple[float, float]:
    low, high = history.range(name)
    if low == high and (low == 0 or name == "value"):
        level = "zero" if low == 0 else f"{low:g}"
        raise SolverError(
            f"Column `{name}` is {level} in every row, so nothing can be learnt from it. {remedy}"
        )
    if max(-low, high) > LARGEST_AMOUNT:
        raise SolverError(
            f"Column `{name}` holds a number beyond {LARGEST_AMOUNT:g}. Correct it, or use a larger unit."
        )
    return low, high


def _variables(history: History, options: PortfolioOptions) -> dict[str, Variable]:
    """A control's key ends in `@`, so that it cannot be mistaken for a lever."""

    def variable(
        read: Source,
        lags: list[int],
        role: str,
        own: list[int | None] | None = None,
        contrasted: bool = False,
    ) -> Variable:
        return Variable(read, tuple(lags), _instrument_lags(options, role, own, len(lags)), contrasted)

    variables = {}
    if options.method == "system":
        variables["constant"] = variable(constant, [0], "exogenous", contrasted=True)
    for control in options.controls:
        read = history.column(control.name)
        variables[f"{control.name}@"] = variable(read, control.lags, control.role, control.instrument_lags)
    value = history.value
    variables["persistence"] = variable(value, options.value_lags, "endogenous")
    for lever in modelled_levers(history, options):
        read, role = lever_source(history, options, lever), getattr(options.roles, lever)
        variables[lever] = variable(read, [1], role, contrasted=lever != "price")
    if options.effort_by_state:
        response = variables["effort"].read
        variables["effort_by_state"] = variable(lambda rows: response(rows) * value(rows), [1], "endogenous")
    return variables


def _instrument_lags(
    options: PortfolioOptions, role: str, own: list[int | None] | None, regressors: int
) -> tuple[int, int | None] | None:
    if role == "exogenous":
        return None
    shorter = role == "predetermined"
    first, last = own or [None if lag is None else lag - shorter for lag in options.instrument_lags]
    assert first is not None
    return first, first + regressors - 1 if options.method == "anderson_hsiao" else last


def _name(variable: str, lag: int) -> str:
    if variable.endswith("@"):
        return f"{variable}{lag}"
    return f"value@{lag}" if lag > 1 else variable


def _contrasts(segments: Segments) -> Floats:
    """Each level's dummy less that of its column's last level, so that the levels' effects sum to zero."""
    rows = [
        (codes == level).astype(np.float64) - (codes == len(names) - 1)
        for names, codes in zip(segments.levels.values(), segments.codes, strict=True)
        for level in range(len(names) - 1)
    ]
    return np.array(rows).reshape(len(rows), segments.count)


def _level_loadings(prefix: str, segments: Segments, contrasted: Floats) -> dict[str, Floats]:
    loadings = {}
    for column, names in segments.levels.items():
        own, contrasted = contrasted[: len(names) - 1], contrasted[len(names) - 1 :]
        if len(own):
            for level, loading in zip(names, [*own, -own.sum(axis=0)], strict=True):
                loadings[f"{prefix}{column}={level}"] = loading
    return loadings
