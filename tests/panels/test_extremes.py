import numpy as np
import polars as pl
import pytest

from app.engines import panel_kind
from app.panels.extremes import extreme_values

CUSTOMERS = panel_kind("customers")


def sales(rows=2_400, spread=0.5):
    return np.random.default_rng(0).lognormal(4, spread, rows)


def found(**columns):
    return extreme_values(pl.DataFrame(columns), CUSTOMERS)


@pytest.mark.parametrize("rows", [12, 2_400, 300_000])
@pytest.mark.parametrize("typo", [1e7, -1e7])
def test_one_slip_is_named_with_its_column_and_value(rows, typo):
    value = sales(rows)
    largest_sound, value[3] = np.delete(value, 3).max(), typo
    (warning,) = found(value=value, effort=sales(rows))
    assert warning.startswith(f"`value` has 1 extreme value, reaching {typo:,.0f},")
    assert f"beyond {largest_sound:,.6g} " in warning


def test_slips_of_several_sizes_and_a_repeated_code_are_all_counted():
    value = sales()
    value[:4] = 999_999, 999_999, 1e9, 40_000
    assert "4 extreme values, reaching 1,000,000,000" in found(value=value)[0]


def test_a_slip_in_a_figure_that_every_row_of_a_period_repeats_is_found():
    mass = sales(24)
    mass[5] = 52_000
    assert "`mass` has 1 extreme value, reaching 52,000" in found(mass=np.tile(mass, 100))[0]


def test_zeros_and_blanks_do_not_hide_a_slip():
    effort = pl.Series([0.0] * 5_000 + [None] * 5_000 + [1.0, 2.0, 3.0] * 5 + [300.0])
    assert "reaching 300, while no other is beyond 3 " in found(effort=effort)[0]


@pytest.mark.parametrize(
    "value",
    [
        sales(300_000, spread=2),
        np.append(sales(), 100 * sales(100)),
        np.append(np.zeros(1_000), [1.0, 50.0]),
        np.zeros(100),
        pl.Series([None] * 20, dtype=pl.Float64),
    ],
    ids=["a long tail", "a dearer group", "too few to judge", "zeros", "blanks"],
)
def test_ordinary_columns_draw_no_warning(value):
    assert found(value=value) == []
