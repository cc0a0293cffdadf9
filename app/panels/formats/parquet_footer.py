"""The decompressed size that a Parquet footer states, which Polars does not report.

The footer is a `FileMetaData` in Thrift's compact protocol: field 4 lists row groups, whose field 1
lists column chunks, whose field 3 describes one, whose field 6 is its decompressed size.
"""

import io
from pathlib import Path

from app.config.settings import MIB
from app.vocabulary.errors import TooLargeError

_SIZE_FIELD = (4, 1, 3, 6)
_LARGEST_FOOTER = 32 * MIB
_DEEPEST = 32
_TRUE, _FALSE, _BYTE, _I16, _I32, _I64, _DOUBLE, _BINARY, _LIST, _SET, _MAP, _STRUCT = range(1, 13)


def decompressed_size(path: Path) -> int:
    """Raises `ValueError` or `OSError` for a damaged file."""
    with path.open("rb") as file:
        file.seek(-8, io.SEEK_END)
        length, mark = int.from_bytes(file.read(4), "little"), file.read(4)
        if mark != b"PAR1":
            raise ValueError("no footer")
        if length > _LARGEST_FOOTER:
            raise TooLargeError("The Parquet file's index is too large. Write it in fewer row groups.")
        file.seek(-8 - length, io.SEEK_END)
        return _Footer(file.read(length)).sizes(_STRUCT, ())


class _Footer(io.BytesIO):
    def sizes(self, kind: int, path: tuple[int, ...]) -> int:
        """Pass over one value, and sum the sizes within it."""
        if len(path) > _DEEPEST:
            raise ValueError("nested too deeply")
        if kind == _STRUCT:
            return self._struct(path)
        if kind in (_LIST, _SET):
            count, element = divmod(self._byte(), 16)
            count = self._unsigned() if count == 15 else count
            inner = path if element == _STRUCT else (*path, 0)
            return sum(self.sizes(max(element, _BYTE), inner) for _ in range(count))
        if kind in (_I16, _I32, _I64):
            value = self._unsigned() >> 1
            return value if path == _SIZE_FIELD else 0
        if kind in (_BYTE, _DOUBLE, _BINARY):
            length = self._unsigned() if kind == _BINARY else 8 if kind == _DOUBLE else 1
            if len(self.read(min(length, _LARGEST_FOOTER))) < length:
                raise ValueError("cut short")
        elif kind not in (_TRUE, _FALSE):
            raise ValueError("a type that no footer holds")
        return 0

    def _struct(self, path: tuple[int, ...]) -> int:
        total = field = 0
        while head := self._byte():
            step, kind = divmod(head, 16)
            field = field + step if step else self._unsigned() >> 1
            total += self.sizes(kind, (*path, field))
        return total

    def _unsigned(self) -> int:
        value = 0
        for shift in range(0, 70, 7):
            byte = self._byte()
            value |= (byte & 0x7F) << shift
            if byte < 0x80:
                return value
        raise ValueError("a number without an end")

    def _byte(self) -> int:
        if not (byte := self.read(1)):
            raise ValueError("cut short")
        return byte[0]
