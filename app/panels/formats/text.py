"""Any encoding and line end in; UTF-8 with `\\n` out."""

import codecs
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import pairwise
from pathlib import Path

import numpy as np

from app.config.settings import MIB
from app.panels.faults import quoted
from app.vocabulary.errors import InvalidInputError

BLOCK_BYTES = 8 * MIB

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_ALLOWED = re.compile(r"utf-(8|16|32).*|ascii|cp\d+|iso8859-\d+|mac-.+|koi8-.|gb.+|big5.*|shift_jis|euc_.+")
_SUGGESTED = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp932", "gbk", "cp949", "mac-roman")
_SAMPLE_BYTES = 2**16
_WORD_BEYOND_ASCII = re.compile(rb"[A-Za-z]{0,20}(?:[\x80-\xff][A-Za-z]{0,20}){1,20}")
_BINARY = re.compile(rb"[\x00-\x08\x0e-\x19]")
_BETWEEN_WORDS = "[\xa0\u2019\u2013\u2014\xb4\xb7]"
_AROUND_WORDS = "\u2018\u201c\u201d\u201e\u2026\xab\xbb\xb0\xba\xaa\xae\u2122\u20ac\xbf\xa1\xb2"


class TextFile:
    def __init__(self, path: Path, asked: str | None) -> None:
        self._path, self.size = path, path.stat().st_size
        self.warnings: list[str] = []
        with path.open("rb") as file:
            start = file.read(1024)
        given = _checked(asked) if asked else None
        marked = next((name for mark, name in _MARKS.items() if start.startswith(mark)), None)
        self.encoding = marked or _unmarked_utf16(start) or given or self._detect(start)
        if self.encoding in ("utf-16", "utf-32") and not marked:
            self.encoding += "-le"

    def blocks(self, size: int = BLOCK_BYTES) -> Iterator[bytes]:
        """The text in pieces, which may end within a line but never within a character."""
        decoder = codecs.getincrementaldecoder(self.encoding)()
        held, first = b"", True
        with self._path.open("rb") as file:
            while True:
                start, block = file.tell(), file.read(size)
                if self.encoding != "utf-8" or not block.isascii() or decoder.getstate()[0]:
                    try:
                        text = decoder.decode(block, final=not block).encode()
                    except UnicodeDecodeError as error:
                        raise self._undecodable(file.tell() - len(error.object) + error.start) from None
                else:
                    text = block
                if first:
                    text, first = text.removeprefix(codecs.BOM_UTF8), False
                if start + len(block) == self.size:
                    text = text.removesuffix(b"\x1a")  # The end-of-file mark of DOS's `copy`.
                text, held = held + text, b""
                if block and text.endswith(b"\r"):
                    text, held = text[:-1], b"\r"
                if text:
                    yield _with_line_feeds(text) if b"\r" in text else text
                if not block:
                    return

    def start(self) -> str:
        """The first whole lines, if there are any."""
        text = next(self.blocks(MIB), b"").decode()
        return text[: text.rfind("\n") + 1] or text if self.size > MIB else text

    def _detect(self, start: bytes) -> str:
        """UTF-8 unless the first text beyond ASCII is not; of the code pages only Western is assumed."""
        if len(_BINARY.findall(start)) > len(start) // 16 + 2:
            raise InvalidInputError(
                "The file is binary data, not a table. Send CSV, TSV, xlsx, Parquet, JSON or JSON Lines."
            )
        words = self._words_beyond_ascii()
        foreign = [word for word in words if not _decodes(word, "utf-8")]
        sound = [word for word in words if word not in foreign]
        if not foreign or (sound and len(foreign) <= len(sound)):
            return "utf-8"
        if sound or not all(map(_looks_western, foreign)):
            raise _unknown_code_page(next((word for word in foreign if not _looks_western(word)), foreign[0]))
        letters = sorted({letter for word in foreign for letter in word.decode("cp1252") if letter > "\xa0"})
        self.warnings.append(
            f"The file is not UTF-8, and was read as Western European (cp1252), which gave: "
            f"{' '.join(letters) or 'no-break spaces'}. If that is wrong, name its code page with `encoding`."
        )
        return "cp1252"

    def _words_beyond_ascii(self) -> list[bytes]:
        with self._path.open("rb") as file:
            while (block := file.read(_SAMPLE_BYTES)) and block.isascii():
                pass
            if not block:
                return []
            file.seek(max(file.tell() - len(block) - 20, 0))
            sample = file.read(2 * _SAMPLE_BYTES)
        # A character cut in two, by the pattern or by the sample's end, would not be UTF-8.
        whole = (found[0] for found in _WORD_BEYOND_ASCII.finditer(sample) if _is_whole(found, sample))
        return list(dict.fromkeys(whole))[:200]

    def _undecodable(self, offset: int) -> InvalidInputError:
        with self._path.open("rb") as file:
            feeds = returns = 0
            while file.tell() < offset:
                block = file.read(min(BLOCK_BYTES, offset - file.tell()))
                feeds, returns = feeds + block.count(b"\n"), returns + block.count(b"\r")
            byte = file.read(1).hex().upper()
        row = max(feeds, returns) + 1
        message = f"Row {row} holds a byte (0x{byte}) that is not valid in the encoding {self.encoding}."
        return InvalidInputError(
            f"{message} Save the file as UTF-8, or name its code page, as in `encoding=cp1252`.",
            [{"row": row, "message": message}],
        )


def _with_line_feeds(text: bytes) -> bytes:
    signs = np.frombuffer(text, np.uint8)
    if text.endswith(b"\r") or ((signs[:-1] == ord("\r")) & (signs[1:] != ord("\n"))).any():
        return text.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    # Removing one byte is several times faster than replacing a pair.
    return text.replace(b"\r", b"")


def _checked(encoding: str) -> str:
    with suppress(LookupError, ValueError):
        if _ALLOWED.fullmatch(name := codecs.lookup(encoding).name):
            return name.removesuffix("-sig")
    raise InvalidInputError(f"`encoding` must be such as utf-8, utf-16 or cp1250, not {quoted(encoding)}.")


def _unmarked_utf16(start: bytes) -> str | None:
    even, odd, pairs = start[::2].count(0), start[1::2].count(0), len(start) // 2
    if max(even, odd) > pairs // 2 and min(even, odd) <= pairs // 16:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _is_whole(found: re.Match[bytes], sample: bytes) -> bool:
    before, after = sample[max(found.start() - 1, 0) : found.start()], sample[found.end() : found.end() + 1]
    return (before + after).isascii() and (bool(after) or len(sample) < 2 * _SAMPLE_BYTES)


def _decodes(word: bytes, encoding: str) -> bool:
    try:
        word.decode(encoding)
    except UnicodeDecodeError:
        return False
    return True


def _looks_western(word: bytes) -> bool:
    parts = re.split(_BETWEEN_WORDS, word.decode("cp1252")) if _decodes(word, "cp1252") else None
    return parts is not None and all(_is_western_word(part.strip(_AROUND_WORDS)) for part in parts)


def _is_western_word(text: str) -> bool:
    """Mostly ASCII letters, with no symbol or accented capital in their midst."""
    runs = re.findall(r"[^A-Za-z]+", text)
    cased = not any(a.islower() and b.isupper() and not b.isascii() for a, b in pairwise(text))
    return len(text) <= 1 or (text.isalpha() and cased and all(len(run) <= 2 and run != text for run in runs))


def _unknown_code_page(word: bytes) -> InvalidInputError:
    readings = [f"{word.decode(name)!r} in {name}" for name in _SUGGESTED if _decodes(word, name)]
    sample = f" One of its words reads {', '.join(readings)}." if readings else ""
    return InvalidInputError(
        f"The file is not UTF-8, and its code page cannot be told.{sample} "
        "Name the right one with `encoding`, as in `encoding=cp1251`, or save the file as UTF-8."
    )
