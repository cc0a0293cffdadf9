"""The rows that are data: not empty, not units, a repeated header, totals or a footnote, and not ragged."""

import re
from collections import deque
from collections.abc import Callable, Iterable, Iterator

import polars as pl

from app.panels.faults import Fault, Faults
from app.panels.formats.source import LENGTH, ROW, Source, as_text
from app.panels.headers import Field
from app.panels.kinds import PanelKind
from app.panels.limits import ROWS_OF_A_SHEET, Limits
from app.vocabulary.schema import FAULTS_SHOWN
from app.vocabulary.wording import counted

TOTAL_WORDS = (
    r"(?i)^\W*(?:(?:grand|sub|overall)\W?)?(?:totals?|totale?s?|totaal|totalt|sum|summe|summa|suma|somme|gesamt"
    r"(?:summe|ergebnis)?|total g[eé]n[eé]ral|razem|celkem|итого|всего|合計|合计|总计|総計|합계)\W*$"
)

_SUMMARY = re.compile(rf"{TOTAL_WORDS}|^\W*(?:totals?|average|avg|mean|count|all)\b|\btotals?\W*$")
_TOTAL, _NOTE = "A totals row was dropped: {rows}.", "A note below the table was dropped: {rows}."
_FOOTER_ROWS = 20

Cells = dict[str, str]


class Body:
    def __init__(self, source: Source, fields: list[Field], kind: PanelKind, limits: Limits) -> None:
        self.faults = Faults()
        self.warnings: list[str] = []
        self._source, self._fields, self._limits = source, fields, limits
        self._keys = [field for field in fields if field.name in kind.key]
        self._measures = [
            field for field in fields if field.declared and field.declared.type not in ("id", "text")
        ]
        self._unnamed = [str(at) for at, header in enumerate(source.header) if not header.strip()]
        self._dropped: dict[str, tuple[int, int]] = {}
        """By warning: the first row that it concerns, and how many do."""

    def rows(
        self, batches: Iterable[pl.DataFrame], adds_up: Callable[[Cells], bool]
    ) -> Iterator[pl.DataFrame]:
        """`adds_up` tells whether a row holds the sums of all that was yielded."""
        count = 0
        for batch in self._without_footer(self._without_blanks(batches), adds_up):
            count += batch.height
            self._limits.check_table(count, len(self._fields))
            self._note_unnamed(batch)
            if (whole := self._without_ragged(batch)).height:
                yield whole
        self.warnings += [
            message.format(rows=f"row {first}" + f" and {count - 1:,} more" * (count > 1))
            for message, (first, count) in self._dropped.items()
        ]

    def _note(self, message: str, rows: pl.Series) -> None:
        first, count = self._dropped.get(message, (rows[0], 0))
        self._dropped[message] = min(first, rows[0]), count + len(rows)

    def _without_blanks(self, batches: Iterable[pl.DataFrame]) -> Iterator[pl.DataFrame]:
        seen, is_first = 0, True
        for batch in batches:
            # Empty rows take time too, so a file of nothing else must end somewhere.
            seen += batch.height
            self._limits.check_table(seen // 2 - ROWS_OF_A_SHEET, len(self._fields))
            if not any(cells.dtype.is_numeric() and not cells.has_nulls() for cells in _cells(batch)):
                batch = self._without_headers(_without_empty(batch))
            if is_first and batch.height:
                is_first = False
                if self._is_units(_row(batch, 0)):
                    self._note("The units or rule below the header were skipped: {rows}.", batch[ROW].head(1))
                    batch = batch.slice(1)
            if batch.height:
                yield batch

    def _without_headers(self, batch: pl.DataFrame) -> pl.DataFrame:
        if any(batch[field.slot].dtype.is_numeric() for field in self._fields):
            return batch
        repeated = pl.repeat(True, batch.height, eager=True)
        for field in reversed(self._fields):
            text = as_text(batch[field.slot]).str.strip_chars().str.strip_prefix("\ufeff")
            if not (repeated := repeated & text.eq_missing(field.header)).any():
                return batch
        self._note("The header is repeated in {rows}, which was skipped.", batch[ROW].filter(repeated))
        return batch.filter(~repeated)

    def _is_units(self, cells: Cells) -> bool:
        """No digit where data has them, and no id either, unless that is a remark or a rule."""
        ids = [cells[field.slot] for field in self._keys if field not in self._measures]
        return not any(map(str.isdigit, "".join(cells[field.slot] for field in self._measures))) and all(
            re.fullmatch(r"[-=+:_ ]*|\(.*\)|\[.*\]|id|text|#", text, re.IGNORECASE) for text in ids
        )

    def _without_footer(
        self, batches: Iterable[pl.DataFrame], adds_up: Callable[[Cells], bool]
    ) -> Iterator[pl.DataFrame]:
        held: deque[pl.DataFrame] = deque()
        for batch in batches:
            held.append(batch)
            while sum(later.height for later in held) - held[0].height > _FOOTER_ROWS:
                yield held.popleft()
        for _ in range(_FOOTER_ROWS):
            if not held:
                return
            last, cells = held[-1].tail(1), _row(held[-1], -1)
            if not (self._may_be_total(cells) or _is_note(cells)):
                break
            if (rest := held.pop().head(-1)).height:
                held.append(rest)
            if _is_note(cells) or self._is_total(cells):
                self._note(_NOTE if _is_note(cells) else _TOTAL, last[ROW])
                continue
            yield from held
            if adds_up(cells):
                self._note(_TOTAL, last[ROW])
            else:
                yield last
            return
        yield from held

    def _may_be_total(self, cells: Cells) -> bool:
        return self._is_labelled(cells) or not any(cells[field.slot] for field in self._keys)

    def _is_labelled(self, cells: Cells) -> bool:
        labels = [next(filter(None, cells.values()), ""), *(cells[field.slot] for field in self._keys)]
        return any(_SUMMARY.search(label[:100]) for label in labels)

    def _is_total(self, cells: Cells) -> bool:
        """Labelled so, and without a whole key: a customer may be called Total."""
        return self._is_labelled(cells) and any(
            not (any(map(str.isdigit, cells[field.slot])) if field in self._measures else cells[field.slot])
            for field in self._keys
        )

    def _note_unnamed(self, batch: pl.DataFrame) -> None:
        beyond = [cells.name for cells in _cells(batch) if int(cells.name) >= len(self._source.header)]
        for slot in self._unnamed + beyond:
            message = f"Column {int(slot) + 1} has no header, and was left out."
            if message not in self.warnings and not _is_empty(batch[slot]).all():
                self.warnings.append(message)

    def _without_ragged(self, batch: pl.DataFrame) -> pl.DataFrame:
        if LENGTH not in batch.columns or not (width := self._source.width):
            return batch
        lengths = batch[LENGTH]
        named = max(field.position for field in self._fields) + 1
        needed = max(field.position for field in self._fields if field.declared) + 1
        if self._source.reading.separator == "space":
            needed = width  # A blank cell leaves no trace, and moves the later ones.
        ragged = ~lengths.is_between(needed, width)
        if (short := ~ragged & (lengths < named)).any():
            self._note(
                "Extra columns were taken as blank where a row ends early: {rows}.", batch[ROW].filter(short)
            )
        if not ragged.any():
            return batch
        wrong = batch.filter(ragged)
        found = [
            Fault(row, None, None, f"has {counted(length, 'cell')}, where the header has {named}")
            for row, length in wrong.head(FAULTS_SHOWN).select(ROW, LENGTH).iter_rows()
        ]
        remedy = (
            "Give every row a cell for each column, and put quotes around a cell that holds the separator."
        )
        self.faults.add(found, wrong.height, remedy)
        return batch.filter(~ragged)


def _cells(batch: pl.DataFrame) -> list[pl.Series]:
    return [cells for cells in batch if cells.name not in (ROW, LENGTH)]


def _row(batch: pl.DataFrame, position: int) -> Cells:
    return {cells.name: (as_text(cells)[0] or "").strip() for cells in _cells(batch.slice(position, 1))}


def _is_empty(cells: pl.Series) -> pl.Series:
    return (as_text(cells).str.strip_chars(" \t\xa0\x00") == "").fill_null(True)


def _without_empty(batch: pl.DataFrame) -> pl.DataFrame:
    empty = pl.repeat(True, batch.height, eager=True)
    for cells in _cells(batch):
        if not (empty := empty & _is_empty(cells)).any():
            return batch
    return batch.filter(~empty)


def _is_note(cells: Cells) -> bool:
    """A lone phrase, or a label with a colon and its value. A lone id is a row that was cut short."""
    filled = [text for text in cells.values() if text]
    if len(filled) == 1:
        return bool(re.search(r"^[#*`]|\s|^\W+$", filled[0]) or _SUMMARY.search(filled[0][:100]))
    return len(filled) == 2 and filled[0].endswith(":") and not _SUMMARY.search(filled[0][:100])
