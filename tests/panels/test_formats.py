import csv
import gzip
import io
import json
import re
import unicodedata
import zipfile
from datetime import date, datetime
from decimal import Decimal

import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from app.panels.formats import text
from app.vocabulary.errors import OutlayError
from tests.panels.support import (
    EXPECTED,
    HEADER,
    RECORDS,
    ROWS,
    TOP,
    as_csv,
    as_parquet,
    as_xlsx,
    exported,
    places,
    read,
    refusal,
    rows,
    warned,
)

CSV = as_csv()
FRAME = pl.DataFrame(RECORDS)
DATED = [[row[0], date.fromisoformat(row[1]), *row[2:]] for row in ROWS]
JSON_LINES = "".join(json.dumps(record) + "\n" for record in RECORDS)


def zipped(**members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def without_references(workbook):
    with zipfile.ZipFile(io.BytesIO(workbook)) as archive:
        return zipped(**{name: re.sub(rb' r="\w+"', b"", archive.read(name)) for name in archive.namelist()})


FORMS = {
    "csv": CSV,
    "utf-8 with a mark": CSV.encode("utf-8-sig"),
    "utf-16": CSV.encode("utf-16"),
    "utf-16 big-endian without a mark": CSV.encode("utf-16-be"),
    "utf-32": CSV.encode("utf-32"),
    "cp1252": CSV.encode("cp1252"),
    "decomposed accents": unicodedata.normalize("NFD", CSV),
    "no-break space": CSV.replace("A b", "A\xa0b"),
    "crlf": as_csv(lineterminator="\r\n"),
    "cr": as_csv(lineterminator="\r"),
    "doubled cr": as_csv(lineterminator="\r\r\n"),
    "no last line end": CSV.rstrip(),
    "dos end mark": CSV + "\x1a",
    "semicolons": as_csv(delimiter=";"),
    "tabs": as_csv(delimiter="\t"),
    "bars": as_csv(delimiter="|"),
    "sep line": "sep=;\r\n" + as_csv(delimiter=";"),
    "all quoted": as_csv(quoting=csv.QUOTE_ALL),
    "quoted with spaces": as_csv(quoting=csv.QUOTE_ALL).replace('","', '", "'),
    "padded": CSV.replace(",", " , "),
    "separator after every row": CSV.replace("\n", ",\n"),
    "separator after the header": CSV.replace("\n", ",\n", 1),
    "separator after the data": CSV.replace("\n", ",\n").replace(",\n", "\n", 1),
    "padded to the sheet's edge": CSV.replace("\n", "," * 16_000 + "\n"),
    "ids as formulas": CSV.replace("007", '"=""007"""'),
    "title": 'Sales by "customer\nPeriod: 2024, all regions\n\n' + CSV,
    "empty rows and columns": as_csv(
        [[], *([None, *row[:2], None, *row[2:]] for row in (HEADER, ROWS[0], [None] * 6, *ROWS[1:])), [" "]]
    ),
    "units row": as_csv([HEADER, ["", "", "EUR", "EUR", "EUR", ""], *ROWS]),
    "repeated header": as_csv([HEADER, *ROWS[:2], HEADER, *ROWS[2:]]),
    "totals and a note": CSV + "Grand Total,,1001320.5,6.625,,\n\nSource: CRM export\n",
    "code fence": f"```csv\n{CSV}```\n",
    "synonyms": CSV.replace(",".join(HEADER), "Customer ID, MONTH ,Revenue ($),Direct_Spend,AdSpend,Region"),
    "reversed": as_csv([row[::-1] for row in (HEADER, *ROWS[::-1])]),
    "pandas index": as_csv([["", *HEADER], *([number, *row] for number, row in enumerate(ROWS))]),
    "mass in one row": CSV.replace("2.0,2500.0", "2.0,").replace("3.0,2600.75", "3.0,"),
    "gzip": gzip.compress(CSV.encode("utf-16")),
    "zip from a Mac": zipped(**{"a/data.csv": CSV, "__MACOSX/a/._data.csv": "x", "README.txt": "About"}),
    "json": json.dumps(RECORDS, indent=2),
    "json in a wrapper": json.dumps({"count": 6, "data": RECORDS}),
    "json by column": json.dumps(FRAME.to_dict(as_series=False)),
    "json by column and index": json.dumps({column.name: dict(enumerate(column)) for column in FRAME}),
    "json split": json.dumps({"columns": HEADER, "index": list(range(6)), "data": ROWS}),
    "json lists": json.dumps([HEADER, *ROWS]),
    "json without nulls": json.dumps(
        [{k: v for k, v in row.items() if v is not None} for row in RECORDS[::-1]]
    ),
    "json of text and numbers": json.dumps(RECORDS).replace("1234.5", '"1.234,50"').replace('"7"', "7"),
    "json lines": JSON_LINES,
    "json below a comment": f"// Exported today\n{json.dumps(RECORDS)}",
    "json lines in gzip": gzip.compress(JSON_LINES.encode()),
    "parquet": as_parquet(FRAME, row_group_size=2),
    "parquet typed": as_parquet(
        FRAME.with_columns(
            pl.col("customer").cast(pl.Categorical),
            pl.col("period").str.to_datetime().dt.replace_time_zone("Asia/Tokyo"),
            pl.col("effort").cast(pl.Float32),
            pl.col("mass").cast(pl.Decimal(10, 2)),
            tags=pl.lit([1, 2]),
        )
    ),
    "xlsx": as_xlsx({"Data": [HEADER, *DATED]}),
    "xlsx report": as_xlsx(
        {"Notes": [["About this export"]], "Data": [["Report"], [], HEADER, *DATED, ["Total", None, 5]]},
        (2, 1),
    ),
    "xlsx of text": as_xlsx({"Data": list(csv.reader(io.StringIO(CSV)))}),
    "xlsx without references": without_references(as_xlsx({"Data": [HEADER, *ROWS]})),
    "printed by psql": as_csv([HEADER, ["---+---"], *ROWS, ["(6 rows)"]], delimiter="|"),
    "minus zero": CSV.replace(",0.0,", ",-0.0,"),
    "xlsx in zip": zipped(**{"book.xlsx": as_xlsx({"Data": [HEADER, *ROWS]})}),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_table(form):
    assert exported(read(FORMS[form])) == EXPECTED


@pytest.mark.parametrize("form", [name for name in FORMS if not re.search("edge|comment|xlsx|parquet", name)])
def test_it_does_not_matter_where_blocks_end(form, monkeypatch):
    whole = text.TextFile.blocks
    monkeypatch.setattr(text.TextFile, "start", lambda self: b"".join(whole(self)).decode())
    monkeypatch.setattr(text.TextFile, "blocks", lambda self, size=0: whole(self, 37))
    assert exported(read(FORMS[form])) == EXPECTED


def test_rows_padded_beyond_the_first_block_are_whole():
    content = (TOP + "".join(f"c{number},1,2,3\n" for number in range(80))).replace("\n", "," * 16_000 + "\n")
    assert read(content).frame.shape == (80, 4)


def test_the_layout_says_how_the_file_was_read():
    content = "Bericht\nKunde;Month;Revenue;effort;Größe\nJosé;13.01.2024;1.234,5 €;0;a\n".encode("cp1252")
    layout = read(zipped(**{"k.csv": content}), column=["customer:kunde"]).layout

    assert layout.file.model_dump(exclude_none=True) == {
        "format": "csv",
        "compression": "zip",
        "member": "k.csv",
        "encoding": "cp1252",
        "separator": "semicolon",
        "header_row": 2,
    }
    assert [(c.name, c.header, c.type, c.matched_by, c.format) for c in layout.columns] == [
        ("customer", "Kunde", "id", "parameter", None),
        ("period", "Month", "period", "synonym", "day first"),
        ("value", "Revenue", "number", "synonym", "decimal comma, in €"),
        ("effort", "effort", "number", "name", None),
        ("grösse", "Größe", "text", "extra", None),
    ]


@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        ("Иван", "cp1251"),
        ("Łódź", "cp1250"),
        ("山田", "cp932"),
        ("王", "gbk"),
        ("김", "cp949"),
        ("José", "mac-roman"),
    ],
)
def test_another_code_page_is_asked_for_and_then_read(name, encoding):
    content = f"{TOP}{name},1,2,3\n".encode(encoding)
    message = str(refusal(content))
    assert "`encoding" in message
    assert f"{name!r} in {encoding}" in message
    assert rows(content, encoding=encoding) == [f"{name},1,2.0,3.0"]


def test_a_stray_byte_in_utf8_is_placed():
    error = refusal(f"{TOP}Zoë,1,2,3\nRené,1,2,3\n".encode() + b"Jos\xe9,1,2,3\n")
    assert "Row 4 holds a byte (0xE9)" in str(error)


@pytest.mark.parametrize("encoding", ["rot13", "idna", "unicode_escape", "zlib", "nonsense"])
def test_only_text_encodings_can_be_named(encoding):
    assert "`encoding` must be" in str(refusal(CSV, encoding=encoding))


def test_quotes_hold_separators_and_line_breaks_and_a_stray_one_is_text():
    top = "customer,period,value,effort,note\n"
    regular = read(f'{top}"a,""b""",1,2,3,"x\ny"\nc,1,2,3,z\n').frame
    stray = read(f'{top}12" pizza,1,2,3,"x\ny"\n14" pizza,1,2,3,z\n').frame
    assert regular.select("customer", "note").rows() == [('a,"b"', "x\ny"), ("c", "z")]
    assert stray.select("customer", "note").rows() == [('12" pizza', "x\ny"), ('14" pizza', "z")]


def test_an_open_quote_does_not_swallow_rows():
    error = refusal('customer,period,value,effort,note\na,1,2,3,ok\nb,1,2,3,"oops\nc,1,2,3,ok\n')
    assert "Row 3" in str(error)
    assert "quote" in str(error)


def test_a_first_id_that_looks_like_a_mark_of_compression_is_an_id():
    assert rows(f"{TOP}x^,1,2,3\n") == ["x^,1,2.0,3.0"]


def test_a_sheet_is_chosen_by_name_or_number_when_several_fit():
    sheets = {name: [HEADER[:4], [name, 1, 2, 3]] for name in ("2023", "Next")}
    assert "'2023', 'Next'. Choose one with `sheet`" in str(refusal(as_xlsx(sheets)))
    assert rows(as_xlsx(sheets), sheet="next") == rows(as_xlsx(sheets), sheet="2") == ["Next,1,2.0,3.0"]
    assert rows(as_xlsx(sheets), sheet="2023") == rows(as_xlsx(sheets, hidden=["Next"])) == ["2023,1,2.0,3.0"]
    assert "no sheet 'Other'" in str(refusal(as_xlsx(sheets), sheet="Other"))


def test_a_workbooks_faults_have_the_sheets_rows_even_far_down():
    table = [HEADER[:4], *([f"c{number}", 1, 2.5, 3] for number in range(1500))]
    table[1400][2], table[1450][3], table[1460][2] = "soon", ("=1/0", "#DIV/0!"), ("=A1", "")
    assert places(refusal(as_xlsx({"Data": table}, corner=(2, 1)))) == [
        (1403, "value", "soon"),
        (1453, "effort", "#DIV/0!"),
        (1463, "value", "#FORMULA (no saved result)"),
    ]


def test_a_stored_number_is_not_read_by_the_mark_of_the_text_around_it():
    table = [
        HEADER[:4],
        [7, datetime(2024, 1, 1, 9, 30), 1.234, 1e-12],
        ["007", "2024-01-01", "1.234", "0,5"],
    ]
    assert rows(as_xlsx({"Data": table})) == ["007,2024-01-01,1234.0,0.5", "7,2024-01-01,1.234,1e-12"]


def test_parquet_numbers_serve_as_ids_and_periods():
    frame = pl.DataFrame(
        {
            "customer": [7.0],
            "period": [202403],
            "value": [Decimal("1.234")],
            "effort": [float("nan")],
            "vip": True,
        }
    )
    assert rows(as_parquet(frame)) == ["7,2024-03-01,1.234,,1.0"]


def test_a_zip_of_several_tables_needs_a_member():
    archive = zipped(**{"a.csv": f"{TOP}a,1,2,3\n", "more/b.csv": f"{TOP}b,1,2,3\n"})
    assert "Choose one with `member`" in str(refusal(archive))
    assert rows(archive, member="b.csv") == ["b,1,2.0,3.0"]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "empty"),
        (b"\xef\xbb\xbf \r\n", "empty"),
        (TOP, "no rows"),
        ("[]", "no rows"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", "xls"),
        ("<!DOCTYPE html><p>Sign in", "HTML"),
        (bytes(range(256)) * 4, "binary"),
        (FORMS["gzip"][:-20], "cut short"),
        (FORMS["xlsx"][:-40], "cut short"),
        (FORMS["parquet"][:-3], "cut short"),
        (FORMS["json"][:-2], "cut short"),
        (gzip.compress(gzip.compress(FORMS["gzip"])), "archive within"),
        (JSON_LINES.replace('"7",', '"7"', 1), "line 3"),
        (JSON_LINES + "[1]\n", "Row 7 is not a record"),
        ('[{"value": 1, "value": 2}]', "'value' is a duplicate"),
        ('[{"customer": "\\ud800"}]', "half of a character"),
        ("[" * 5000, "nested too deeply"),
        ("1,2024-01,3.5,4\n2,2024-01,3,5\n", "needs a header row"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 30 else "",
)
def test_what_is_not_a_table_is_named(content, cause):
    assert cause in str(refusal(content))


def test_a_guessed_code_page_and_a_dropped_total_are_told():
    assert warned(read(FORMS["cp1252"]), "cp1252), which gave: é ü")
    assert warned(read(FORMS["totals and a note"]), "totals row was dropped: row 8")
    assert read(CSV).warnings == []


@settings(max_examples=150)
@given(
    form=st.sampled_from(["csv", "all quoted", "utf-16", "json", "json lines", "parquet", "xlsx", "gzip"]),
    place=st.floats(0, 1),
    cut=st.integers(0, 8),
    patch=st.binary(max_size=3) | st.sampled_from([b'"', b",", b"\n", b"\0", b"-", b"9999", b"e9"]),
)
def test_a_damaged_file_is_read_or_refused_but_never_crashes(form, place, cut, patch):
    content = FORMS[form].encode() if isinstance(FORMS[form], str) else FORMS[form]
    at = int(place * len(content))
    try:
        panel = read(content[:at] + patch + content[at + cut :])
    except OutlayError as error:
        message = str(error)
    else:
        message = exported(panel)
    assert message.encode()
