"""Find numbers that stand far above the rest of their column. One slipped decimal can decide a whole fit."""

import polars as pl

from app.panels.kinds import Column, PanelKind
from app.vocabulary.wording import counted

_GAP = 10
_GREATEST_SHARE = 0.01
"""Any more that stand apart are a group of their own, such as a dearer product."""
_FEWEST_TO_JUDGE = 10
_SAMPLE = 100_000


def extreme_values(frame: pl.DataFrame, kind: PanelKind) -> list[str]:
    """A warning for each known column that has any. It names no customer, so a check may repeat it."""
    columns = [column for column in kind.columns if column.type == "number" and column.name in frame.columns]
    return [warning for column in columns if (warning := _warning(frame[column.name], column))]


def is_about_extremes(warning: str) -> bool:
    return " extreme value" in warning


def _warning(values: pl.Series, column: Column) -> str | None:
    ends = pl.Series([values.min(), values.max()], dtype=values.dtype)
    sample = values.sample(_SAMPLE, with_replacement=True, seed=0) if len(values) > _SAMPLE else values
    if column.shared_by:
        values = sample = pl.concat([sample, ends]).unique()
    usual = sample.filter(sample != 0).abs().sort()
    if len(usual) < _FEWEST_TO_JUDGE:
        return None
    # The sample spares sorting the column: only what lies above this point of it can stand apart.
    high = usual[int((len(usual) - 1) * (1 - 2 * _GREATEST_SHARE))]
    if (ends.abs() < _GAP * high).all():
        return None
    beyond = values.filter((values >= high) | (values <= -high))
    sizes = beyond.abs().sort(descending=True)
    most = max(1, int(_GREATEST_SHARE * len(values) * len(usual) / len(sample)))
    gaps = (sizes >= _GAP * sizes.shift(-1)).head(most).arg_true()
    if gaps.is_empty():
        return None
    count, largest = gaps[-1] + 1, beyond.filter(beyond.abs() == sizes[0])[0]
    return (
        f"`{column.name}` has {counted(count, 'extreme value')}, reaching {largest:,.12g}, while no other is "
        f"beyond {sizes[count]:,.6g} in size. A few such rows can decide a whole fit: correct any mistake, "
        "or compare a fit without them."
    )
