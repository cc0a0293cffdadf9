"""Segment columns and attributes as the terms by which effects may differ."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from app.engines.portfolio.options import MAX_SEGMENT_LEVELS, PortfolioOptions
from workers.jobs.portfolio.history import BLANK_LEVEL, History
from workers.solvers.errors import SolverError
from workers.solvers.numerics.arrays import Bools, Floats
from workers.solvers.portfolio.learned.books import Singles
from workers.solvers.portfolio.learned.response import FIRST_TRAIT

MOST_TERMS = 80
_SAMPLED_ROWS = 200_000


@dataclass(frozen=True)
class Trait:
    """A column of levels, with a term for each; or of numbers, with a slope and a bend in their rank."""

    name: str
    levels: list[str]
    quantiles: Floats

    @property
    def terms(self) -> int:
        return len(self.levels) or 2

    def codes(self, cells: pl.Series) -> pl.Series:
        if not self.levels:
            return cells
        return _as_text(cells).cast(pl.Enum(self.levels), strict=False).to_physical()

    def columns(self, codes: Singles) -> Singles:
        """(terms, 1 or periods + 1, customers). A period has what was given before it, so sales cannot leak
        in."""
        first = codes[np.argmax(~np.isnan(codes), axis=0), np.arange(codes.shape[1])]
        known = first[None]
        if ((codes != first) & ~np.isnan(codes)).any():
            known = np.vstack([first, codes])
            for period in range(1, len(known)):
                np.copyto(known[period], known[period - 1], where=np.isnan(known[period]))
        if self.levels:
            blank = self.levels.index(BLANK_LEVEL) if BLANK_LEVEL in self.levels else -1
            members = np.nan_to_num(known, nan=blank) == np.arange(len(self.levels))[:, None, None]
            return np.asarray(members, np.float32)
        edges, starts, counts = np.unique(self.quantiles, return_index=True, return_counts=True)
        rank = np.nan_to_num(np.interp(known, edges, (2 * starts + counts) / len(self.quantiles) - 1))
        return np.array([0.8 * rank, np.abs(rank) - 0.5], np.float32)

    def groups(self, columns: Singles) -> dict[str, Bools]:
        """From (terms, customers): who is in each level, or in each half."""
        if self.levels:
            return dict(zip(self.levels, columns > 0, strict=True))
        return {"lower half": columns[0] <= 0, "upper half": columns[0] > 0}


def _as_text(cells: pl.Series) -> pl.Series:
    text = cells.cast(pl.String)
    return text.str.strip_suffix(".0") if cells.dtype.is_float() else text


def traits_of(history: History, options: PortfolioOptions) -> list[Trait]:
    frame, nothing = history.panel.frame, np.zeros(0)
    traits = [Trait(name, levels, nothing) for name, levels in history.segments.levels.items()]
    join = history.panel.layout.join
    joined = [name for name in (join.attributes if join else ()) if name not in options.segments]
    for name in joined if options.attributes is None else options.attributes:
        cells = frame[name].gather_every(1 + frame.height // _SAMPLED_ROWS).drop_nulls()
        if cells.dtype.is_numeric() and cells.n_unique() > 2:
            trait = Trait(name, [], np.quantile(cells.to_numpy(), np.linspace(0.005, 0.995, 100)))
        else:
            blanks = [BLANK_LEVEL] * frame[name].has_nulls()
            trait = Trait(name, sorted({*_as_text(cells.unique()), *blanks}), nothing)
        if (
            trait.terms <= MAX_SEGMENT_LEVELS
            and sum(each.terms for each in traits) + trait.terms <= MOST_TERMS
        ):
            traits.append(trait)
        elif options.attributes is not None:
            raise SolverError(
                f"Attribute `{name}` has {trait.terms:,} levels. The limits are {MAX_SEGMENT_LEVELS} for a "
                f"column and {MOST_TERMS} for all segments and attributes together: merge some, or name "
                "fewer."
            )
    return traits


def term_slices(traits: list[Trait]) -> list[slice]:
    ends = FIRST_TRAIT + np.cumsum([trait.terms for trait in traits], dtype=int)
    return [slice(end - trait.terms, end) for trait, end in zip(traits, ends.tolist(), strict=True)]
