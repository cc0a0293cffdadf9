from decimal import Decimal

import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from app.panels.cells.numbers import read_numbers
from app.panels.formats import delimited
from app.vocabulary.errors import InvalidInputError
from tests.panels.support import HEADER, as_csv, places, read, refusal, warned

STYLES = st.fixed_dictionaries(
    {
        "marks": st.sampled_from([".", ".,", ". ", ".'", ",", ",.", ", ", ",\xa0", ",\u202f"]),
        "money": st.sampled_from(["{}", "${}", "{} €", "£ {}", "CHF {}", "{} kr", "R$ {}", "{}USD"]),
        "negative": st.sampled_from(["-{}", "({})", "{}-", "\u2212{}"]),
        "sign_inside": st.booleans(),
        "zero": st.sampled_from([None, "-", "\u2013", "\u2014"]),
        "padding": st.sampled_from(["", " "]),
    }
)
AMOUNTS = st.builds(
    lambda digits, places: Decimal(digits).scaleb(-places),
    st.integers(-(10**4), 10**4) | st.integers(-(10**13), 10**13),
    st.integers(0, 5),
)


def written(amount, marks, money, negative, sign_inside, zero, padding):
    digits = f"{abs(amount):,f}".translate({ord("."): marks[0], ord(","): marks[1:]})
    signed = negative if amount < 0 else "{}"
    if zero and not amount:
        digits = zero
    text = money.format(signed.format(digits)) if sign_inside else signed.format(money.format(digits))
    return f"{padding}{text}{padding}"


def file_of(cells, delimiter=";", effort="0"):
    lines = [[f"c{number:04}", 1, cell, effort] for number, cell in enumerate(cells)]
    return as_csv([HEADER[:4], *lines], delimiter=delimiter)


def values(cells, delimiter=";", effort="0", **options):
    return read(file_of(cells, delimiter, effort), **options).frame["value"].to_list()


@settings(max_examples=30)
@given(st.lists(st.tuples(AMOUNTS, STYLES), min_size=20, max_size=40))
def test_any_amount_in_any_style_is_read_exactly_under_its_mark(cases):
    found = read_numbers(pl.Series([written(amount, **style) for amount, style in cases]))
    for (amount, style), reading in zip(cases, found.iter_rows(named=True), strict=True):
        assert reading["point" if style["marks"][0] == "." else "comma"] == float(amount)


@settings(max_examples=80)
@given(st.lists(AMOUNTS, min_size=1, max_size=6), STYLES)
def test_a_column_is_read_right_or_its_mark_is_asked_for(amounts, style):
    cells, expected = [written(amount, **style) for amount in amounts], list(map(float, amounts))
    asked = ""
    try:
        found = values(cells)
    except InvalidInputError as error:
        asked = str(error)
        found = values(cells, decimal=style["marks"][0])
    assert found == expected
    assert not asked or "`decimal=point` or `decimal=comma`" in asked


@settings(max_examples=40)
@given(st.lists(st.floats(-1e100, 1e100), min_size=1, max_size=30))
def test_what_a_program_prints_comes_back_bit_for_bit(numbers):
    assert values(map(repr, numbers), delimiter=",") == numbers


@pytest.mark.parametrize(
    ("cell", "value"),
    [
        ("1,23,456.5", 123456.5),
        ("$(1,234.50)", -1234.5),
        (" $ -   ", 0),
        ("12,-", 12),
        ("12.3%", 0.123),
        ("1,5E+03", 1500),
        ("\uff11\uff12.\uff15", 12.5),
        ("+.5", 0.5),
        *((spelling, None) for spelling in ("", " ", "NA", "n/a", "#N/A", "NULL", "NaN", "None", "\\N", ".")),
    ],
)
def test_other_spellings(cell, value):
    assert values([cell]) == [value]


@pytest.mark.parametrize(
    "cell",
    [
        "1.2.3",
        "1,23,4",
        "12 34",
        "1$2",
        "--5",
        "(-5)",
        "(5",
        "5 apples",
        "1.5k",
        "2024-01",
        "1e999",
        "#REF!",
        "$",
    ],
)
def test_what_is_no_number_is_refused(cell):
    assert places(refusal(file_of(["1", cell]))) == [(3, "value", cell)]


@pytest.mark.parametrize("cell", ["1.234", "1,234", "$1,234"])
def test_three_digits_after_a_mark_are_asked_about(cell):
    assert places(refusal(file_of(["12", cell]))) == [(3, "value", cell)]
    as_point, as_comma = (1.234, 1234) if "." in cell else (1234, 1.234)
    assert values([cell], decimal="point") == values([cell], effort="0.5") == [as_point]
    assert values([cell], decimal="comma") == values([cell], effort="0,5") == [as_comma]


def test_commas_between_cells_make_the_point_the_default():
    assert values(["1.234"], delimiter=",") == [1.234]
    panel = read(file_of(["1,234"], delimiter=","))
    assert panel.frame["value"].to_list() == [1234]
    assert warned(panel, "`decimal=comma`")


def test_two_marks_or_two_currencies_in_a_column_are_refused():
    assert places(refusal(file_of(["1.5", "2,5", "3.5"]))) == [(3, "value", "2,5")]
    assert places(refusal(file_of(["1.5"]), decimal="comma")) == [(2, "value", "1.5")]
    assert places(refusal(file_of(["$1", "2", "€3"]))) == [(4, "value", "€3")]


def test_a_late_cell_settles_or_spoils_the_batches_before_it(monkeypatch):
    monkeypatch.setattr(delimited, "CELLS_PER_BATCH", 40)
    assert values(["7"] * 60 + ["1.234"] * 60 + ["0,5"]) == [7] * 60 + [1234] * 60 + [0.5]
    assert values(["7"] * 60 + ["1,234"] * 60 + ["0.5"] * 60) == [7] * 60 + [1234] * 60 + [0.5] * 60
    assert places(refusal(file_of(["0.5"] * 100 + ["0,5", "inf"]))) == [
        (102, "value", "0,5"),
        (103, "value", "inf"),
    ]
