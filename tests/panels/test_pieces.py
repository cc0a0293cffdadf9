"""A large panel is collected in batches and stored in pieces, which must not show in the table."""

import tracemalloc

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from app.engines import panel_kind
from app.panels import coded
from app.panels.cells.dictionary import Dictionary
from app.panels.cells.growing import GrowingColumn
from app.panels.formats.source import ROW
from tests.panels.support import read


@given(st.lists(st.lists(st.none() | st.floats(-1e9, 1e9))), st.integers(0, 30))
def test_numbers_come_back_as_they_were_added_however_many_were_expected(batches, expected):
    column = GrowingColumn(pl.Float64(), expected)
    for batch in batches:
        column.add(pl.Series(batch, dtype=pl.Float64))
    assert column.finish().to_list() == [cell for batch in batches for cell in batch]


@given(st.lists(st.lists(st.tuples(st.sampled_from([None, "a", "b", ""]), st.integers(1, 9)), max_size=300)))
def test_text_comes_back_as_it_was_added(runs):
    batches, dictionary = (
        [[text for text, count in batch for _ in range(count)] for batch in runs],
        Dictionary(),
    )
    for batch in batches:
        dictionary.add(pl.Series(batch, dtype=pl.String))
    cells = dictionary.finish()
    assert cells.spread(cells.texts).to_list() == [cell for batch in batches for cell in batch]


@pytest.mark.parametrize("lost", [None, 3, 700, 999])
def test_text_that_comes_round_in_turns_comes_back_even_with_a_cell_lost(lost):
    texts, dictionary = [[None, *"abcdef"][row % 7] for row in range(1_000) if row != lost], Dictionary()
    dictionary.add(pl.Series(texts))
    cells = dictionary.finish()
    assert cells.spread(cells.texts).to_list() == texts


@pytest.mark.parametrize("kept", [1.0, 0.1], ids=["balanced", "sparse"])
def test_shuffled_rows_are_sorted_across_pieces(kept, monkeypatch):
    monkeypatch.setattr(coded, "_CELLS_IN_A_PIECE", 100)
    customer, period = np.divmod(np.arange(6_000), 20)
    frame = pl.DataFrame({"customer": customer.astype(str), "period": period, "value": np.arange(6_000.0)})
    shuffled = frame.with_columns(effort=1.0).sample(fraction=kept, shuffle=True, seed=0)

    assert read(shuffled.write_csv()).frame.rows() == sorted(shuffled.rows())


@given(st.lists(st.tuples(*[st.integers(-9, 9) | st.integers(-(2**31), 2**31 - 1)] * 3), min_size=1))
def test_keys_order_rows_as_their_columns_do_at_any_width(rows):
    frame = pl.DataFrame(rows, dict.fromkeys("abc", pl.Int32), orient="row").with_row_index(ROW)
    keys = coded.CodedTable(panel_kind("customers"), frame.to_dict(), {}, {}).keys("abc").tolist()

    assert [sorted(keys).index(key) for key in keys] == [sorted(rows).index(row) for row in rows]


def test_empty_lines_below_a_wide_header_reserve_no_memory_for_its_columns():
    extras = "".join(f",extra{at}" for at in range(100))
    rows = "".join(f"a,{period},1,1{',1' * 100}\n" for period in (1, 2))
    tracemalloc.start()
    try:
        panel = read(f"customer,period,value,effort{extras}\n{rows}" + "\n" * 500_000)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()

    assert panel.frame.height == 2
    assert peak < 100e6
