"""How large a table may be. Each limit is checked before the memory that it guards is taken."""

from dataclasses import dataclass
from typing import Self

from app.config.settings import MIB, Settings
from app.vocabulary.errors import TooLargeError

BYTES_PER_CELL = 8
# A spreadsheet may save this many empty rows below a table.
ROWS_OF_A_SHEET = 2**20


def size_in_words(size: int) -> str:
    return f"{size / MIB:,.0f} MiB" if size >= 10 * MIB else f"{size:,} bytes"


@dataclass(frozen=True)
class Limits:
    expanded_bytes: int
    rows: int
    columns: int
    json_bytes: int

    @classmethod
    def of(cls, settings: Settings) -> Self:
        return cls(
            settings.max_expanded_bytes, settings.max_rows, settings.max_columns, settings.max_json_bytes
        )

    def check_expanded(self, size: int) -> None:
        if size > self.expanded_bytes:
            raise TooLargeError(
                "Once decompressed and read, the file is larger than the limit of "
                f"{size_in_words(self.expanded_bytes)} (OUTLAY_MAX_EXPANDED_BYTES). "
                "Leave out the columns and periods that are not needed."
            )

    def check_columns(self, columns: int) -> None:
        if columns > self.columns:
            raise TooLargeError(
                f"The table has {columns:,} columns, and the limit is {self.columns:,} (OUTLAY_MAX_COLUMNS). "
                "Leave out those that are not needed."
            )

    def check_table(self, rows: int, columns: int) -> None:
        self.check_columns(columns)
        if rows > self.rows:
            raise TooLargeError(
                f"The table has more rows than the limit of {self.rows:,} (OUTLAY_MAX_ROWS). "
                "Use fewer or longer periods, or split it by market."
            )
        self.check_expanded(rows * columns * BYTES_PER_CELL)
