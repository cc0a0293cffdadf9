"""Put a fit in the stored form that a plan is solved from."""

from dataclasses import dataclass

import numpy as np
import polars as pl
from scipy import linalg

from workers.jobs.portfolio import stored
from workers.jobs.portfolio.fitting.paper.findings import Findings
from workers.jobs.portfolio.fitting.paper.terms import EFFECTS
from workers.jobs.portfolio.history import History
from workers.solvers.numerics.arrays import Floats
from workers.solvers.numerics.threads import Progress
from workers.solvers.portfolio.paper.estimation.customers import group_means, residual_quantiles
from workers.solvers.portfolio.paper.estimation.rows import RECENT_PERIODS, Block

CHURN_COLUMNS = ("churn_intercept", "churn_state", "churn_effort")


@dataclass(frozen=True)
class _Levels:
    """Per customer; one with no usable row has the segment's mean."""

    folded: Floats
    """What the constant, dummies and controls gave in the customer's last fitted periods."""
    anchors: dict[str, Floats]
    """For each effect, the mean of what it multiplied."""


def tables(findings: Findings, progress: Progress) -> dict[str, pl.DataFrame]:
    history, levels = findings.history, _levels(findings, progress)
    group, labels, ids = history.segments.group, history.segments.labels, history.ids
    churn = findings.hazard.estimates if findings.hazard else (stored.NEVER_CHURNS, 0, 0)
    recent_from = int(history.rows.periods[-RECENT_PERIODS:][0])
    customers = pl.DataFrame(
        {
            "customer": ids,
            "segment": pl.Series(labels or [None], dtype=pl.String).gather(group),
            "state": findings.state,
            **_coefficients(findings, levels),
            "price_power": np.full(len(ids), findings.options.price_power),
            "noise_sd": findings.customers.noise_sd,
            **{
                name: np.full(len(ids), float(value))
                for name, value in zip(CHURN_COLUMNS, churn, strict=True)
            },
            "mean_value": findings.mean_value,
            "recent_effort": history.rows.customer_means(history.column("effort"), first=recent_from),
        }
    )
    anchors = pl.DataFrame({"customer": ids, "group": group, **levels.anchors})
    found = {
        stored.CUSTOMERS: customers.select(list(stored.CUSTOMER_SCHEMA)).filter(findings.staying),
        stored.ANCHORS: anchors.filter(findings.staying),
    }
    if history.lifetimes:
        found[stored.DEPARTED] = ids.filter(history.lifetimes.departed).to_frame()
    return found


def facts(findings: Findings) -> stored.Facts:
    history, options = findings.history, findings.options
    quantiles = residual_quantiles(findings.terms.design, findings.customers, findings.floor.binding)
    return stored.Facts(
        persistence=findings.terms.named["persistence"] @ findings.effects.beliefs.estimates,
        response=options.response,
        response_unit=options.response_unit,
        floor=findings.floor.level,
        value_lags=tuple(options.value_lags),
        has_churn=history.lifetimes is not None,
        effort_range=_range(history, "effort"),
        mass_range=_range(history, "mass"),
        price_range=_range(history, "price"),
        recent_mass=history.recent("mass"),
        recent_price=history.recent("price"),
        mass_usable=findings.usable("mass") or not history.has("mass"),
        price_usable=findings.usable("price"),
        residual_quantiles=None if quantiles is None else quantiles.tolist(),
        uncertainty=_uncertainty(findings),
    )


def _levels(findings: Findings, progress: Progress) -> _Levels:
    terms, fit = findings.terms, findings.customers
    weights, anchored = fit.estimates * terms.folded, list(terms.regressor.values())

    def means(block: Block) -> Floats:
        rows_left = block.spread(block.edges[1:].astype(np.float64)) - np.arange(len(block.period))
        recent = block.sums((weights @ block.regressors) * (rows_left <= RECENT_PERIODS))
        anchors = block.sums(block.regressors)[anchored] / block.counts
        return np.vstack([recent / np.minimum(block.counts, RECENT_PERIODS), anchors])

    fitted = fit.counts > 0
    columns = np.zeros((1 + len(anchored), len(fitted)))
    columns[:, fitted] = np.hstack(list(terms.design.scan(means, progress, "storing", instruments=False)))
    for column in columns:
        column[~fitted] = group_means(column, fit.counts, findings.history.segments.group)[~fitted]
    return _Levels(columns[0], dict(zip(terms.regressor, columns[1:], strict=True)))


def _coefficients(findings: Findings, levels: _Levels) -> dict[str, Floats]:
    effects, group = findings.effects, findings.history.segments.group
    estimates, intercept = effects.beliefs.estimates, findings.customers.intercept + levels.folded
    columns = dict.fromkeys(EFFECTS[1:], np.zeros(len(group)))
    for name in [name for name in columns if name in findings.terms.by_group]:
        used = effects.loadings(name) @ estimates
        columns[name] = used[group]
        # What an unidentified effect seemed to add is real value all the same, so the intercept keeps it.
        intercept = (
            intercept + (findings.terms.by_group[name] @ estimates - used)[group] * levels.anchors[name]
        )
    return {"intercept": intercept, **columns}


def _range(history: History, name: str) -> stored.Range | None:
    if not history.has(name):
        return None
    low, high = history.range(name)
    return stored.Range(min=low, max=high)


def _uncertainty(findings: Findings) -> stored.Uncertainty:
    effects = findings.effects
    loadings = {name: effects.loadings(name) for name in findings.terms.by_group}
    used = np.any(list(loadings.values()), axis=(0, 1))
    covariance = effects.beliefs.covariance[np.ix_(used, used)]
    loadings = {name: rows[:, used] for name, rows in loadings.items()}
    if findings.hazard:
        covariance = linalg.block_diag(covariance, findings.hazard.covariance)
        loadings = {name: np.pad(rows, ((0, 0), (0, len(CHURN_COLUMNS)))) for name, rows in loadings.items()}
        for name, row in zip(CHURN_COLUMNS, np.eye(len(covariance))[-len(CHURN_COLUMNS) :], strict=True):
            loadings[name] = np.tile(row, (len(effects.members), 1))
    return stored.Uncertainty(
        covariance=covariance.tolist(), loadings={name: rows.tolist() for name, rows in loadings.items()}
    )
