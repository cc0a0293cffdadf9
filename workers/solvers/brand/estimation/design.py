"""The regressors of mean utility, and the transform that makes its errors independent."""

import numpy as np

from workers.solvers.brand.estimation.filter_kernel import accumulate, whiten
from workers.solvers.brand.estimation.sales import Sales, Specification
from workers.solvers.errors import SolverError
from workers.solvers.numerics.arrays import Bools, Floats

Term = tuple[str, int | None]
"""A regressor's kind, and its brand, quarter or column."""

COLLINEAR = 1e-9
TYPICAL_CARRYOVER = 0.7
EQUITY_TERMS = ("start", "advertising", "promotion_equity")


class Whitener:
    """Kalman innovations with the differences between stores' intercepts projected out.

    `lasting` is the share of the errors' variance that is equity; at 0 this only demeans. The mean of the
    store intercepts is left in, so that brand intercepts stay ordinary regressors.
    """

    def __init__(self, sales: Sales, store_effects: str, carryover: float = 0, lasting: float = 0) -> None:
        self.sales, self.carryover, self.lasting = sales, float(carryover), float(lasting)
        ones, variances = self._filter(np.ones((*sales.shares.shape, 1)))
        self.log_variances = np.log(variances).reshape(sales.shares.shape)
        self.groups = (len(ones), sales.n_brands if store_effects == "store_brand" else 1)
        self.ones = ones.reshape(*self.groups, -1, 1) * (store_effects != "none")
        self.precision = (self.ones**2).sum(axis=2, keepdims=True)
        present, pooled = self.precision[self.precision > 0], self.precision.sum(axis=0)
        pooled = pooled[pooled > 0]
        self.freedom = sales.rows - len(present) + len(pooled)
        self.log_restriction = float(np.log(present).sum() - np.log(pooled).sum())

    def apply(self, columns: Floats) -> Floats:
        """(stores, brands, periods, columns) to (cells, columns), with 0 in the cells not seen."""
        filtered = self._filter(columns)[0].reshape(*self.ones.shape[:3], columns.shape[-1])
        filtered -= self.ones * self._deviations(filtered)
        return filtered.reshape(self.sales.shares.size, columns.shape[-1])

    def store_deviations(self, residuals: Floats) -> Floats:
        """Each store's intercept less the mean, (stores, 1 or brands)."""
        return self._deviations(self._filter(residuals[..., None])[0].reshape(self.ones.shape))[..., 0, 0]

    def _deviations(self, filtered: Floats) -> Floats:
        sums, precision = self.ones.mT @ filtered, np.maximum(self.precision, 1e-300)
        deviations: Floats = (sums / precision - sums.sum(axis=0) / precision.sum(axis=0)) * (
            self.precision > 0
        )
        return deviations

    def _filter(self, columns: Floats) -> tuple[Floats, Floats]:
        stores, brands, periods, count = columns.shape
        series = np.ascontiguousarray(columns).reshape(stores * brands, periods, count)
        seen = np.ascontiguousarray(self.sales.seen).reshape(-1, periods)
        filtered, variances = whiten(series, seen, self.carryover, self.lasting)
        return filtered.reshape(columns.shape), variances


def independent_columns(columns: Floats, raw_squares: Floats) -> Bools:
    """Keep each column that adds to those before it; `raw_squares` are its sums of squares untransformed."""
    gram, kept = columns.T @ columns, np.zeros(columns.shape[1], bool)
    for index in range(len(kept)):
        if gram[index, index] > COLLINEAR * raw_squares[index]:
            kept[index] = True
            gram = gram - np.outer(gram[index], gram[index] / gram[index, index])
    return kept


def regress(columns: Floats, target: Floats) -> Floats:
    """Least squares by the scaled normal equations, which is quick on tall, well-posed problems."""
    gram = columns.T @ columns
    scale = 1 / np.sqrt(np.maximum(np.diag(gram), 1e-300))
    slopes: Floats = (
        scale * np.linalg.lstsq(gram * np.outer(scale, scale), scale * (columns.T @ target), 1e-14)[0]
    )
    return slopes


class Design:
    """Equity is split into stocks of past advertising and promotion, a fading start and a random part."""

    def __init__(self, sales: Sales, specification: Specification) -> None:
        self.sales, self.specification = sales, specification
        self.plain = Whitener(sales, specification.store_effects)
        brands, dynamics = range(sales.n_brands), specification.dynamics
        wanted: list[Term] = [("intercept", j) for j in brands]
        wanted += [("price", None), *(("start", j) for j in brands if dynamics), ("promotion", None)]
        wanted += [("advertising", j) for j in brands] + [("promotion_equity", j) for j in brands if dynamics]
        if sales.quarters is not None:
            wanted += [("season", quarter) for quarter in range(3)]
        if sales.covariates is not None:
            wanted += [("covariate", index) for index in range(sales.covariates.shape[-1])]
        self.control: Floats | None = None
        self.terms = wanted
        kept = self.independent(self.columns(TYPICAL_CARRYOVER * dynamics))
        self.terms = [term for term, keep in zip(wanted, kept, strict=True) if keep]
        if ("price", None) not in self.terms:
            raise SolverError(
                "Price never varies within a brand and store, so its effect cannot be estimated. "
                "Use a longer panel, or supply the model's parameters."
            )

    def add_control(self, residual: Floats) -> None:
        self.control, self.terms = residual, [*self.terms, ("control", None)]

    def independent(self, columns: Floats) -> Bools:
        return independent_columns(self.plain.apply(columns), (columns[self.sales.seen] ** 2).sum(axis=0))

    def columns(self, carryover: float, terms: list[Term] | None = None) -> Floats:
        """(stores, brands, periods, terms)"""
        terms, values = terms or self.terms, self._values(carryover)
        columns = np.zeros((*self.sales.shares.shape, len(terms)))
        for place, term in enumerate(terms):
            where, cells = self._cells(term, values)
            columns[:, where, :, place] = cells
        return columns

    def predict(self, carryover: float, slopes: Floats, kinds: tuple[str, ...] | None = None) -> Floats:
        """Mean utility, or the part of it from some kinds of term, without building the columns."""
        values, total = self._values(carryover), np.zeros(self.sales.shares.shape)
        for term, slope in zip(self.terms, slopes, strict=True):
            if kinds is None or term[0] in kinds:
                where, cells = self._cells(term, values)
                total[:, where] += slope * cells
        return total

    def slope(self, slopes: Floats, kind: str, index: int | None = None) -> float:
        return float(slopes[self.terms.index((kind, index))]) if (kind, index) in self.terms else 0.0

    def _values(self, carryover: float) -> dict[str, Floats]:
        sales, shape = self.sales, self.sales.shares.shape

        def stock(flows: Floats) -> Floats:
            return accumulate(np.ascontiguousarray(flows).reshape(-1, shape[2]), float(carryover)).reshape(
                shape
            )

        return {
            "intercept": np.broadcast_to(1.0, shape),
            "price": sales.price,
            "promotion": sales.promotion,
            "start": np.broadcast_to(carryover ** np.arange(shape[2]), shape),
            "advertising": stock(sales.advertising),
            "promotion_equity": stock(sales.promotion),
            **({} if self.control is None else {"control": self.control}),
        }

    def _cells(self, term: Term, values: dict[str, Floats]) -> tuple[int | slice, Floats]:
        kind, index = term
        if kind == "season":
            return slice(None), np.asarray(self.sales.quarters == index, dtype=float)
        if kind == "covariate" and self.sales.covariates is not None:
            return slice(None), self.sales.covariates[..., index]
        where = slice(None) if index is None else index
        return where, values[kind][:, where]
