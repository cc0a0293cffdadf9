"""Collect a column of numbers, and the evidence of its decimal mark."""

import math
from collections.abc import Iterable
from typing import cast

import polars as pl

from app.panels.cells.column import BLANK, Values, report
from app.panels.cells.growing import GrowingColumn
from app.panels.cells.numbers import read_numbers
from app.panels.faults import Fault, Faults, quoted
from app.panels.headers import Field
from app.panels.options import DecimalMark
from app.vocabulary.errors import InvalidInputError

LARGEST = 1e100

# Only this shape is a number under both marks and differs between them.
_EITHER = r"^[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}$"
_PLAIN_COMMA = r"^-?[0-9]+,[0-9]+$"
# A postcode or an order number, which as a number would lose digits.
_CODE = r"^\s*(?:0[0-9]+|[0-9]{16,})\s*$"
_TRUTHS = {"true": "1", "false": "0"}
_OTHER: dict[DecimalMark, DecimalMark] = {"point": "comma", "comma": "point"}


class NumberColumn:
    def __init__(
        self, field: Field, asked: DecimalMark | None, is_strict: bool, expected_rows: int = 0
    ) -> None:
        """Unless it `is_strict`, this is an extra column, which may yet turn out to be text."""
        self.field, self.faults, self.is_strict = field, Faults(), is_strict
        self._asked = asked
        self._values = GrowingColumn(pl.Float64(), expected_rows)
        self._proofs: dict[DecimalMark, Faults] = {"point": Faults(), "comma": Faults()}
        """The cells that have a value under just one mark: faults, should the other prevail."""
        self._open: list[pl.DataFrame] = []
        """The `index` of each cell that is held as read with a point, and its value with a `comma`."""
        self._first_open: Fault | None = None
        self._currency: str | None = None

    @property
    def mark(self) -> DecimalMark | None:
        """The decimal mark that was asked for, or that most cells prove."""
        point, comma = self._proofs["point"].count, self._proofs["comma"].count
        return self._asked or (None if not point + comma else "point" if point >= comma else "comma")

    @property
    def hint(self) -> pl.DataType | None:
        """A type that, if a whole batch parses as it, cannot be a misreading."""
        # As whole numbers, an extra column's codes would lose their leading zeros.
        if self._open or not (self.is_strict or self._proofs["point"].count):
            return None
        if self._asked is None and self._proofs["comma"].count:
            return None
        return {"point": pl.Float64(), "comma": None, None: pl.Int64()}[self.mark]

    @property
    def is_not_numbers(self) -> bool:
        return bool(self.faults.count or all(proof.count for proof in self._proofs.values()))

    @property
    def slip(self) -> int | None:
        """The first row that is not a number, in a column where nearly all are."""
        return self.faults.first[0].row if 0 < self.faults.count * 10 <= len(self._values) else None

    def totals(self) -> tuple[float, int]:
        return self._values.sum(), len(self._values)

    def add(self, cells: pl.Series, rows: pl.Series) -> None:
        if cells.dtype == pl.Struct:
            text, stored = cells.struct.field("text"), cells.struct.field("number")
            values = stored.fill_null(self._parse(text.set(stored.is_not_null(), None), rows))
        else:
            values = self._parse(cells, rows) if cells.dtype == pl.String else cells.cast(pl.Float64)
        if not self.is_strict and cells.dtype.is_integer():
            self._report(rows, cells, values.abs() >= 1e15, "has too many digits for a number")
        self._values.add(self._checked(values, cells, rows))

    def finish(self, mark: DecimalMark | None, assumed: bool) -> Values:
        """`mark` is the rest of the file's, and `assumed` tells that only its format suggests it."""
        values, warnings = self._values.finish(), []
        if own := self.mark:
            other = self._proofs[_OTHER[own]]
            remedy = "Write one decimal mark in a column, and check the parameter `decimal` if it was given."
            self.faults.add(other.first, other.count, remedy)
        elif (first := self._first_open) and first.value:
            if mark is None:
                raise _ambiguous(first)
            if assumed and "," in first.value:
                warnings.append(
                    f"In column {quoted(self.field.header)}, the comma of {quoted(first.value)} was taken to "
                    "separate thousands. If it is a decimal mark, add `decimal=comma`."
                )
        comma = (own or mark) == "comma" and bool(self._open or self._proofs["comma"].count)
        if comma and self._open:
            changes = pl.concat(self._open)
            values = values.scatter(changes["index"], changes["comma"])
        traits = ["decimal comma"] * comma + [f"in {self._currency.upper()}" if self._currency else ""]
        return Values("number", values, format=", ".join(filter(None, traits)) or None, warnings=warnings)

    def _checked(self, values: pl.Series, cells: pl.Series, rows: pl.Series) -> pl.Series:
        column = self.field.declared
        if not math.isfinite(values.sum()):
            values = values.fill_nan(None)
        low, high = (cast(float | None, bound) or 0.0 for bound in (values.min(), values.max()))
        if max(-low, high) > LARGEST:
            self._report(rows, cells, values.abs() > LARGEST, "is infinite, or too large to be an amount")
        if column and column.minimum is not None and low < column.minimum:
            message = "is negative, which this column cannot be" if column.minimum == 0 else None
            self._report(rows, cells, values < column.minimum, message or f"is below {column.minimum:g}")
        if column and column.required and not (column.may_be_blank or column.shared_by):
            self._report(rows, cells, values.is_null(), BLANK)
        # Minus zero has the bits of the lowest integer.
        has_minus_zero = low <= 0 <= high and values.reinterpret(dtype=pl.Int64).min() == -(2**63)
        return values.set(values.eq_missing(0), 0.0) if has_minus_zero else values

    def _parse(self, text: pl.Series, rows: pl.Series) -> pl.Series:
        """Values as read with a point where that is possible. A faulty cell is 0, not blank as well."""
        if not self.is_strict:
            self._report(rows, text, text.str.contains(_CODE), "is a code")
        values = text.cast(pl.Float64, strict=False)
        if self.mark != "point" or self._proofs["comma"].count:
            self._weigh_plain(text, values, rows, "point")
        if values.null_count() > text.null_count():
            plain = text.set(~text.str.contains(_PLAIN_COMMA).fill_null(False), None)
            commas = plain.str.replace(",", ".", literal=True).cast(pl.Float64)
            values = values.fill_null(self._weigh_plain(plain, commas, rows, "comma"))
        if values.null_count() > text.null_count():
            odd = (values.is_null() & text.is_not_null()).arg_true()
            values = values.scatter(odd, self._parse_odd(text.gather(odd), rows.gather(odd), odd))
        return values

    def _weigh_plain(
        self, text: pl.Series, values: pl.Series, rows: pl.Series, mark: DecimalMark
    ) -> pl.Series:
        """Note the evidence in cells that are only digits and `mark`, and give them as read with a point."""
        marked = values.is_not_null() & text.str.contains("." if mark == "point" else ",", literal=True)
        if not marked.any():
            return values
        either = marked & text.str.contains(_EITHER)
        self._prove(mark, rows, text, marked & ~either)
        if not either.any():
            return values
        where = either.arg_true()
        decimals = values.gather(where)
        thousands = (decimals * 1000).round()
        self._leave_open(where, thousands if mark == "point" else decimals, rows[where[0]], text[where[0]])
        return values if mark == "point" else values.clone().scatter(where, thousands)

    def _parse_odd(self, text: pl.Series, rows: pl.Series, places: pl.Series) -> pl.Series:
        distinct = text.unique()
        spelled = distinct if self.field.declared else distinct.str.to_lowercase().replace(_TRUTHS)
        readings = read_numbers(spelled).with_columns(text=distinct)
        read = text.to_frame("text").join(readings, on="text", how="left", maintain_order="left")
        point, comma = read["point"], read["comma"]
        wrong = point.is_null() & comma.is_null() & ~read["missing"]
        self._report(rows, text, wrong, "is not a number")
        self._prove("point", rows, text, point.is_not_null() & comma.is_null())
        self._prove("comma", rows, text, comma.is_not_null() & point.is_null())
        if len(where := (point != comma).arg_true()):
            self._leave_open(places.gather(where), comma.gather(where), rows[where[0]], text[where[0]])
        if len(currencies := read["currency"].drop_nulls()):
            self._currency = self._currency or currencies[0]
            message = f"is in another currency than {self._currency.upper()}"
            self._report(rows, text, read["currency"] != self._currency, message, "Convert to one currency.")
        return point.fill_null(comma).set(wrong, 0.0)

    def _prove(self, mark: DecimalMark, rows: pl.Series, text: pl.Series, proof: pl.Series) -> None:
        message = f"is not a number with a decimal {_OTHER[mark]}, which is how the column is read"
        report(self._proofs[mark], self.field.header, rows, text, proof, message)
        if self._asked == "point" or (mark == "point" and not self._asked and self._proofs[mark].count):
            self._open = []

    def _leave_open(self, places: pl.Series, with_comma: pl.Series, row: int, text: str) -> None:
        if self.mark != "point":
            self._open.append(pl.DataFrame({"index": places + len(self._values), "comma": with_comma}))
            self._first_open = self._first_open or Fault(
                row, self.field.header, text, "can be read in two ways"
            )

    def _report(
        self, rows: pl.Series, cells: pl.Series, wrong: pl.Series, message: str, remedy: str | None = None
    ) -> None:
        report(self.faults, self.field.header, rows, cells, wrong, message, remedy)


def file_mark(columns: Iterable[NumberColumn], point_is_usual: bool) -> tuple[DecimalMark | None, bool]:
    """The mark for columns that prove none themselves, and whether it is only assumed."""
    proven = [(column.mark, column.field.declared) for column in columns if column.mark]
    marks = {mark for mark, declared in proven if declared}
    if not marks:
        # An extra column may hold lists such as `1,2`, so it cannot overrule the format by itself.
        marks = {mark for mark, _ in proven} | ({"point"} if point_is_usual else set())
    return marks.pop() if len(marks) == 1 else None, not proven


def _ambiguous(cell: Fault) -> InvalidInputError:
    return InvalidInputError(
        f"{cell} It is ambiguous whether its mark sets off decimals or thousands, and no other cell tells. "
        "Add `decimal=point` or `decimal=comma`.",
        [{"row": cell.row, "column": cell.column, "value": cell.value, "message": str(cell)}],
    )
