"""What direct and mass spend have in common: channels, and periods in which they are unknown."""

from dataclasses import dataclass, field

import numpy as np

from app.panels.accounts import Stretch
from app.panels.join.entries import Table
from app.panels.logs.coverage import Activity, Span, unknown_periods
from app.panels.logs.periods import Flags, runs
from app.vocabulary.schema import Check

UNNAMED = "other"
_FEWEST_PERIODS, _MOSTLY = 6, 0.9


@dataclass
class Channels:
    stem: str
    """`effort` or `mass`."""
    names: list[str]
    """As stored; the empty one is that of rows without a channel."""
    groups: list[list[int]]
    """Those that came in the same files."""
    unknown: Flags
    """By channel and period."""
    coverage: list[Stretch] = field(default_factory=list)
    doubts: list[Check] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, stem: str, table: Table, span: Span) -> "Channels":
        names = sorted(name for group in table.log.sources for name in group)
        groups = [[names.index(name) for name in group] for group in table.log.sources]
        return cls(stem, names, groups, np.zeros((len(names), span.count), bool))

    def label(self, channel: int) -> str:
        """How `costs` and messages name it."""
        if self.names[channel] or len(self.names) == 1:
            return self.names[channel] or self.stem
        return UNNAMED if UNNAMED not in self.names else f"{UNNAMED}_unnamed"

    def column(self, channel: int) -> str:
        return self.stem if self.names == [""] else f"{self.stem}_{self.label(channel)}"

    def doubt(self, name: str, message: str) -> None:
        self.doubts.append(Check(name=name, status="warn", message=message))

    def judge(self, group: list[int], activity: Activity, span: Span, noun: str) -> None:
        """Mark what one source leaves unknown."""
        if len(self.groups) > 1:
            noun += f" of {', '.join(f'`{self.label(channel)}`' for channel in group)}"
        unknown, doubts = unknown_periods(activity, span, noun)
        self.unknown[group] |= unknown
        for doubt in doubts:
            self.doubt("coverage", doubt)

    def note_pause(self, channel: int, is_active: Flags, span: Span) -> None:
        """A steady channel that starts or stops within its file may be a part that was not exported."""
        if len(found := runs(is_active)) == 0 or len(self.names) == 1:
            return
        inside = slice(found[0][0], found[-1][1] + 1)
        outside = ~self.unknown[channel]
        outside[inside] = False
        if outside.any() and is_active.sum() >= _FEWEST_PERIODS and is_active[inside].mean() >= _MOSTLY:
            self.doubt(
                "coverage",
                f"`{self.column(channel)}` has no rows in {span.periods.names(outside, span.first)}, "
                "while other channels of its file do, so it is taken as 0 there. If it was only not "
                "exported, append it as a file of its own.",
            )
