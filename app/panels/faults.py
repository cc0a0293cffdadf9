"""Faults in a file, worded so that the user can find them."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from app.vocabulary.errors import InvalidInputError, OutlayError
from app.vocabulary.schema import FAULTS_SHOWN

_LONGEST_QUOTE = 60
_MOST_LISTED = 20


def shortened(text: str) -> str:
    return text if len(text) <= _LONGEST_QUOTE else f"{text[:_LONGEST_QUOTE]}..."


def quoted(text: str) -> str:
    return repr(shortened(text))


def listed(texts: Iterable[str]) -> str:
    every = list(texts)
    rest = f" and {len(every) - _MOST_LISTED:,} more" if len(every) > _MOST_LISTED else ""
    return ", ".join(map(quoted, every[:_MOST_LISTED])) + rest


@dataclass(frozen=True)
class Fault:
    """`row` counts as the user's own program does, and `column` is the file's own header."""

    row: int
    column: str | None
    value: str | None
    message: str

    def __str__(self) -> str:
        column = f", column {quoted(self.column)}" if self.column else ""
        subject = quoted(self.value) if self.value else "the value" if self.column else "it"
        return f"Row {self.row}{column}: {subject} {self.message}."


@dataclass
class Faults:
    """Counts every fault, and keeps the first few in the file's order."""

    first: list[Fault] = field(default_factory=list)
    count: int = 0
    remedies: list[str] = field(default_factory=list)

    def add(self, first: Iterable[Fault], count: int, remedy: str | None = None) -> None:
        self.first = sorted([*self.first, *first], key=lambda fault: fault.row)[:FAULTS_SHOWN]
        self.count += count
        if count and remedy and remedy not in self.remedies:
            self.remedies.append(remedy)

    def include(self, other: "Faults") -> None:
        self.add(other.first, other.count)
        self.remedies += [remedy for remedy in other.remedies if remedy not in self.remedies]

    def raise_any(self, kind: type[OutlayError] = InvalidInputError) -> None:
        if not self.count:
            return
        more = self.count - len(self.first)
        sentences = [*map(str, self.first), *([f"And {more:,} more."] if more > 0 else []), *self.remedies]
        details = [
            {
                "row": fault.row,
                "column": fault.column and shortened(fault.column),
                "value": fault.value and shortened(fault.value),
                "message": str(fault),
            }
            for fault in self.first
        ]
        raise kind(" ".join(sentences), details)
