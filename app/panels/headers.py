"""Find the header row, and decide which header is which column."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

from app.panels.faults import listed, quoted, shortened
from app.panels.kinds import Column, PanelKind
from app.panels.table import Layout, Match
from app.vocabulary.errors import InvalidInputError

HEADER_WITHIN_ROWS = 100
_LONGEST_HEADER = 200
_UNIT = re.compile(r"\([^()]*\)|\[[^\[\]]*\]")
_WIDE_TABLE_HEADERS = 3
_TIERS = 5
# `year` comes last, since it often stands beside one of the others.
_PERIOD_WORDS = (
    *("date", "day", "week", "month", "quarter", "time", "timestamp", "datetime", "year month", "year week"),
    *("period start", "period end", "week start", "week starting", "week ending", "month start", "month end"),
    *("order date", "invoice date", "purchase date", "transaction date", "iso week", "year"),
)


@dataclass(frozen=True)
class Field:
    """A column of the file, and what it is in the panel."""

    position: int
    header: str
    name: str
    matched_by: Match
    declared: Column | None

    @property
    def slot(self) -> str:
        """Its name in a batch of cells."""
        return str(self.position)


def snake_case(header: str) -> str:
    text = unicodedata.normalize("NFKC", header[:_LONGEST_HEADER]).casefold()
    kept = "".join(letter if unicodedata.category(letter)[0] in "LMN" else " " for letter in text)
    return "_".join(kept.split())


@lru_cache(maxsize=256)
def _squashed(header: str) -> str:
    return snake_case(header).replace("_", "")


def _plain(header: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", header).casefold().split())


class Headers:
    """Matches headers to a kind's columns, whatever their case, spacing and punctuation."""

    def __init__(self, kind: PanelKind, mappings: Sequence[str] = ()) -> None:
        self._asked = _parse_mappings(kind, mappings)
        self.kind = kind.with_channels(name for name, header in self._asked.items() if header)

    def score(self, cells: Sequence[str]) -> int:
        """How many of the required columns these cells would name, were they the header."""
        cells = [cell for cell in cells if 0 < len(cell) <= _LONGEST_HEADER]
        bare = {_squashed(_UNIT.sub("", cell)) for cell in cells} | set(map(_squashed, cells))
        return sum(
            not bare.isdisjoint(map(_squashed, self._spellings(column)))
            for column in self.kind.columns
            if column.required
        )

    @property
    def full_score(self) -> int:
        return sum(column.required for column in self.kind.columns)

    def best_row(self, rows: Sequence[Sequence[str]]) -> tuple[int, tuple[int, int]]:
        """The position of the likeliest header, and a merit by which to compare tables."""
        best, merit = 0, (0, 0)
        for position, cells in enumerate(rows):
            filled = [cell for cell in cells if cell.strip()]
            score = self.score(filled)
            if score == self.full_score:
                return position, (score, len(filled))
            # A title may hold one of the words too, so the wider row wins; data holds digits.
            worded = sum(any(map(str.isalpha, cell[:_LONGEST_HEADER])) for cell in filled)
            if (found := (score if len(filled) > 1 else 0, max(worded, len(filled) // 2))) > merit:
                best, merit = position, found
        return best, merit

    def fields(self, header: Sequence[str], base: Layout | None = None) -> list[Field]:
        """The declared columns in their order, then the others by name. Unnamed ones are left out."""
        free = {position: text.strip() for position, text in enumerate(header) if text.strip()}
        _refuse_repeats(free)
        every, matched = list(free.values()), {}
        columns = [column for column in self.kind.columns if self._asked.get(column.name) != ""]
        for tier in range(_TIERS):
            for column in columns:
                if column.name not in matched and (field := self._claim(column, tier, free, every)):
                    matched[column.name] = field
                    del free[field.position]
        self._find_period(matched, free)
        if missing := [column for column in columns if column.required and column.name not in matched]:
            raise missing_columns(missing, every, list(free.values()))
        self._find_channels(matched, free, base)
        every_column = self.kind.with_channels(matched).columns
        declared = [matched[column.name] for column in every_column if column.name in matched]
        return declared + _extras(free, {column.name for column in every_column})

    def absences(self, fields: Sequence[Field]) -> list[str]:
        """Warnings of the columns that the file does without, unless the user said that it does."""
        stems = {field.name.partition("_")[0] for field in fields if field.declared}
        unused = [field.header for field in fields if not field.declared]
        warnings = []
        for column in self.kind.columns:
            if column.if_absent and column.name not in stems and column.name not in self._asked:
                warning = column.if_absent
                if likely := _likely_header(column, unused):
                    warning += (
                        f" If {quoted(likely)} holds it, add `column={column.name}:{shortened(likely)}`."
                    )
                warnings.append(warning)
        return warnings

    def _find_channels(self, matched: dict[str, Field], free: dict[int, str], base: Layout | None) -> None:
        """Beside `effort` itself, `effort_email` is an extra column. An append follows its panel."""
        for position, text in sorted(free.items(), key=lambda item: (len(item[1]), item[1])):
            for name in (snake_case(_UNIT.sub("", text)), snake_case(text)):
                column = self.kind.channel(name[: _LONGEST_HEADER // 2].rstrip("_"))
                if not column or column.name in matched:
                    continue
                earlier = base and (base.column(column.name) or base.column(snake_case(text)))
                is_extra = earlier.matched_by == "extra" if earlier else name.partition("_")[0] in matched
                if not is_extra and self._asked.get(column.name) != "":
                    matched[column.name] = Field(position, free.pop(position), column.name, "name", column)
                break

    def _spellings(self, column: Column) -> tuple[str, ...]:
        if asked := self._asked.get(column.name):
            return (asked,)
        last_resort = _PERIOD_WORDS if column.type == "period" else ()
        return (column.name, *_with_id(column), *column.synonyms, *last_resort)

    def _find_period(self, matched: dict[str, Field], free: dict[int, str]) -> None:
        """With no other, any header of time is the period, even one that an optional column has taken."""
        column = self.kind.column(self.kind.period or "")
        if not column or column.name in matched:
            return
        spare = {
            field.position: field.header
            for field in matched.values()
            if field.declared and not field.declared.required and field.matched_by != "parameter"
        }
        for words in (_PERIOD_WORDS[:-1], _PERIOD_WORDS[-1:]):
            if field := self._claim(replace(column, synonyms=words), _TIERS - 1, free | spare, []):
                free.pop(field.position, None)
                for name in [name for name, other in matched.items() if other.position == field.position]:
                    del matched[name]
                matched[column.name] = field
                return

    def _claim(self, column: Column, tier: int, free: dict[int, str], every: list[str]) -> Field | None:
        """Tiers, surest first: asked for, the name, the name with a unit, the name with `id`, a synonym."""
        if tier == 0:
            return self._asked_for(column, free, every)
        spellings = ((column.name,), (column.name,), _with_id(column), column.synonyms)[tier - 1]
        wanted = set(map(_squashed, spellings))
        found = [
            position
            for position, text in free.items()
            if _squashed(text) in wanted or (tier > 1 and _squashed(_UNIT.sub("", text)) in wanted)
        ]
        if tier == 1 and len(found) > 1:
            found = [position for position in found if _plain(free[position]) == column.name] or found
        if len(found) > 1 and self.kind.is_export:
            found = [min(found, key=lambda position: _rank(free[position], spellings))]
        if len(found) > 1:
            raise InvalidInputError(
                f"More than one header could be the column `{column.name}`: "
                f"{listed(free[position] for position in found)}. "
                f"Choose one with `column={column.name}:{shortened(free[found[0]])}`."
            )
        if not found:
            return None
        return Field(found[0], free[found[0]], column.name, "name" if tier < 3 else "synonym", column)

    def _asked_for(self, column: Column, free: dict[int, str], every: list[str]) -> Field | None:
        if not (asked := self._asked.get(column.name)):
            return None
        for form in (_plain, _squashed):
            if len(found := [position for position in free if form(free[position]) == form(asked)]) == 1:
                return Field(found[0], free[found[0]], column.name, "parameter", column)
        raise InvalidInputError(
            f"`column={column.name}:{shortened(asked)}` must name one header that no other `column` takes. "
            f"The file's headers are {listed(every)}."
        )


def spelled_as(fields: Sequence[Field], spellings: Sequence[str]) -> list[Field]:
    """The fields whose header is one of the spellings, in the order of those."""
    ranked = sorted(fields, key=lambda field: _rank(field.header, spellings))
    return [field for field in ranked if _rank(field.header, spellings)[0] < len(spellings)]


def _rank(header: str, spellings: Sequence[str]) -> tuple[int, bool]:
    """`Cost` comes before `Cost (last year)`."""
    forms, wanted = (_squashed(header), _squashed(_UNIT.sub("", header))), list(map(_squashed, spellings))
    return min(
        ((wanted.index(form), form != forms[0]) for form in forms if form in wanted),
        default=(len(wanted), True),
    )


def _with_id(column: Column) -> tuple[str, ...]:
    endings = ("id", "no", "number", "code") if column.type in ("id", "period") else ()
    return tuple(f"{column.name} {ending}" for ending in endings)


def _parse_mappings(kind: PanelKind, mappings: Sequence[str]) -> dict[str, str]:
    asked: dict[str, str] = {}
    for mapping in mappings:
        name, colon, header = mapping.partition(":")
        column = kind.column(snake_case(name)) or kind.channel(snake_case(name))
        if not colon or not column:
            raise InvalidInputError(
                f"`column` must be one of this kind's columns, a colon and a header, not {quoted(mapping)}. "
                f"The columns of `{kind.name}` are {', '.join(column.name for column in kind.columns)}."
            )
        if column.required and not header.strip():
            raise InvalidInputError(f"`{column.name}` is required: give its header after the colon.")
        if asked.setdefault(column.name, header.strip()) != header.strip():
            raise InvalidInputError(f"`column` gives two headers for `{column.name}`. Give one.")
    return asked


def _refuse_repeats(headers: dict[int, str]) -> None:
    for text, count in Counter(map(_plain, headers.values())).items():
        if count > 1:
            places = [str(position + 1) for position, header in headers.items() if _plain(header) == text]
            raise InvalidInputError(
                f"The header {quoted(text)} is a duplicate: columns {' and '.join(places)} both have it. "
                "Rename or remove one."
            )


def _extras(headers: dict[int, str], reserved: set[str]) -> list[Field]:
    fields, taken = [], set(reserved)
    for position, header in sorted(headers.items(), key=lambda item: (len(item[1]), item[1])):
        name = stem = snake_case(header)[: _LONGEST_HEADER // 2].rstrip("_") or "column"
        number = 1
        while name in taken:
            number += 1
            name = f"{stem}_{number}"
        taken.add(name)
        fields.append(Field(position, header[:_LONGEST_HEADER], name, "extra", None))
    return sorted(fields, key=lambda field: field.name)


def _likely_header(column: Column, headers: Sequence[str]) -> str | None:
    """The first that shares a telling word with the column."""
    words = {column.name.rpartition("_")[2], *column.resembles}
    return next((text for text in headers if not words.isdisjoint(snake_case(text).split("_"))), None)


def missing_columns(
    columns: list[Column], headers: list[str], unused: list[str], advice: str = ""
) -> InvalidInputError:
    names = " and no column ".join(f"`{column.name}`" for column in columns)
    example = shortened(_likely_header(columns[0], unused) or "HEADER")
    remedy = f"If it is there under another header, name that with `column={columns[0].name}:{example}`."
    remedy += f" {advice}" * bool(advice)
    if len(headers) == 1:
        remedy += " Cells must be separated by commas, semicolons, tabs, bars or spaces."
    elif sum(any(map(str.isdigit, text)) for text in unused) >= _WIDE_TABLE_HEADERS:
        remedy += " The table needs a header row, and its periods in rows, not across the columns."
    return InvalidInputError(
        f"The file has no column {names}. Its headers are {listed(headers)}. {remedy}",
        [
            {"column": column.name, "message": f"The column `{column.name}` is missing. {column.description}"}
            for column in columns
        ],
    )
