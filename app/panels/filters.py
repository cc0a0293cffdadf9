"""`where`: keep only some of a file's rows, judged by their cells as written."""

from collections.abc import Sequence
from dataclasses import dataclass

import polars as pl

from app.panels.faults import listed, quoted
from app.panels.formats.source import as_text
from app.panels.headers import snake_case
from app.vocabulary.errors import InvalidInputError


@dataclass(frozen=True)
class Condition:
    header: str
    values: list[str]
    is_negated: bool


def parse_conditions(texts: Sequence[str]) -> list[Condition]:
    conditions = []
    for text in texts:
        header, sign, values = text.partition("=")
        if not sign or not snake_case(header) or header.rstrip().endswith(("<", ">")):
            raise InvalidInputError(
                f"`where` must be such as `Status=paid|shipped` or `Country!=US`, not {quoted(text)}."
            )
        wanted = [value.strip().lower() for value in values.split("|")]
        conditions.append(Condition(header.removesuffix("!").strip(), wanted, header.endswith("!")))
    return conditions


class RowFilter:
    """A row must meet every condition. Case and outer spaces do not matter."""

    def __init__(self, texts: Sequence[str], header: Sequence[str]) -> None:
        self._conditions = [(_slot(one.header, header), one) for one in parse_conditions(texts)]

    def __bool__(self) -> bool:
        return bool(self._conditions)

    @property
    def slots(self) -> set[str]:
        return {slot for slot, _ in self._conditions}

    def rejects(self, batch: pl.DataFrame) -> pl.Series:
        rejected = pl.repeat(False, batch.height, eager=True)
        for slot, condition in self._conditions:
            cells = as_text(batch[slot]).str.strip_chars().str.to_lowercase().fill_null("")
            rejected |= cells.is_in(condition.values) == condition.is_negated
        return rejected


def _slot(asked: str, header: Sequence[str]) -> str:
    for form in (str.strip, snake_case):
        if len(found := [at for at, text in enumerate(header) if form(text) == form(asked)]) == 1:
            return str(found[0])
    raise InvalidInputError(
        f"`where` must name one of the file's headers, and {quoted(asked)} does not. "
        f"They are {listed(text for text in header if text.strip())}."
    )
