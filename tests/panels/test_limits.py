import gzip
import io
import json
import zipfile

import polars as pl
import pytest
import xlsxwriter

from app.panels.formats import archives, delimited
from app.panels.formats.parquet_footer import decompressed_size
from app.vocabulary.errors import TooLargeError
from tests.panels.support import HEADER, RECORDS, ROWS, TOP, as_csv, as_parquet, as_xlsx, read, refusal

FORMATS = {
    "csv": as_csv(),
    "gzip": gzip.compress(as_csv().encode()),
    "json": json.dumps(RECORDS),
    "parquet": as_parquet(pl.DataFrame(RECORDS)),
    "xlsx": as_xlsx({"Data": [HEADER, *ROWS]}),
}


@pytest.mark.parametrize("form", FORMATS)
@pytest.mark.parametrize(("limit", "words"), [("rows", "OUTLAY_MAX_ROWS"), ("columns", "OUTLAY_MAX_COLUMNS")])
def test_a_table_may_reach_a_limit_but_not_pass_it(form, limit, words):
    assert read(FORMATS[form], limits={limit: 6}).frame.shape == (6, 6)
    assert words in str(refusal(FORMATS[form], TooLargeError, limits={limit: 5}))


def packed_forms():
    long = [[f"c{number}", 1, 2, 3, f"{number:01000}"] for number in range(300)]
    header, repeated = [*HEADER[:4], "note"], [[*row[:4], "x" * 1000] for row in long]
    text, archive = as_csv([header, *long]), io.BytesIO()
    with zipfile.ZipFile(archive, "w", zipfile.ZIP_DEFLATED) as file:
        file.writestr("a.csv", text)
    return {
        "gzip": gzip.compress(text.encode()),
        "zip": archive.getvalue(),
        "xlsx": as_xlsx({"Data": [header, *long]}),
        "xlsx with one shared text": as_xlsx({"Data": [header, *repeated]}),
        "parquet": as_parquet(pl.DataFrame(long, header, orient="row")),
        "parquet with one repeated text": as_parquet(pl.DataFrame(repeated, header, orient="row")),
        "parquet of constants": as_parquet(pl.DataFrame({name: [1] * 50_000 for name in header})),
    }


PACKED = packed_forms()


@pytest.mark.parametrize("form", PACKED)
def test_a_small_file_that_would_grow_past_the_limit_is_refused(form):
    assert len(PACKED[form]) < 30_000
    error = refusal(PACKED[form], TooLargeError, limits={"expanded_bytes": 200_000})
    assert "OUTLAY_MAX_EXPANDED_BYTES" in str(error)


def test_a_bomb_is_refused_long_before_the_limit(monkeypatch):
    monkeypatch.setattr(archives, "_BOMB_FROM", 2**20)
    assert "times its own size" in str(refusal(gzip.compress(b"a,1,2,3\n" * 2**20), TooLargeError))


def test_the_parquet_footer_gives_the_size_of_the_same_file_uncompressed(tmp_path):
    frame = pl.DataFrame({f"c{n}": [f"{row:0100}" for row in range(2000)] for n in range(20)})
    frame.write_parquet(tmp_path / "packed", row_group_size=100)
    frame.write_parquet(tmp_path / "plain", row_group_size=100, compression="uncompressed")
    plain = (tmp_path / "plain").stat().st_size
    assert decompressed_size(tmp_path / "packed") == pytest.approx(plain, rel=0.1)


def test_a_stray_cell_in_a_sheets_far_corner_does_not_take_all_memory():
    buffer = io.BytesIO()
    with xlsxwriter.Workbook(buffer, {"constant_memory": True}) as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, HEADER)
        sheet.write("XFD5000", 1)
    assert "stray cell" in str(refusal(buffer.getvalue(), TooLargeError))


def test_far_too_many_lines_are_refused_before_any_is_parsed(monkeypatch):
    monkeypatch.delattr(delimited._Parser, "batches")
    assert "OUTLAY_MAX_ROWS" in str(
        refusal(TOP + "a,1,2,3\n" * 1_200_000, TooLargeError, limits={"rows": 100})
    )


def test_filling_with_zeros_is_bounded():
    assert "OUTLAY_MAX_ROWS" in str(
        refusal(f"{TOP}a,1,1,1\nb,900000000,1,1\n", TooLargeError, missing="zero")
    )


def test_an_append_cannot_pass_the_limit_on_rows():
    first = read(f"{TOP}a,1,1,1\na,2,1,1\n")
    assert "OUTLAY_MAX_ROWS" in str(refusal(f"{TOP}a,3,1,1\n", TooLargeError, onto=first, limits={"rows": 2}))


@pytest.mark.parametrize(
    "content", ["a" * 3_000_000, TOP + "a" * 3_000_000, f'[{{"a": "{"a" * 3_000_000}"}}]'], ids=len
)
def test_a_row_without_end_is_refused(content):
    assert "limit" in str(refusal(content, TooLargeError))
