import math
import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from app.dashboard import charts
from app.dashboard.scales import numeric_domain
from app.dashboard.views.contract import Axis, BarChart, Bars, Line, LineChart, Table
from app.dashboard.wording import flattened, signed, written

AXIS = Axis("Value", "currency")
amounts = st.floats(-1e18, 1e18)
gappy = st.lists(amounts | st.sampled_from([None, math.nan, math.inf]), max_size=6)


def plain(text):
    return text.replace("\N{MINUS SIGN}", "-")


def as_number(label):
    scales = {"k": 1e3, "M": 1e6, "B": 1e9, "T": 1e12, "%": 0.01}
    return float(plain(label).replace(",", "").rstrip("kMBT%")) * scales.get(label[-1], 1)


def points(shape):
    return [(float(x), float(y)) for x, y in re.findall(r"(-?[\d.]+),(-?[\d.]+)", shape.path)]


@pytest.mark.parametrize(
    ("value", "style", "text"),
    [
        (1234567.8, "money", "1,234,568"),
        (-12.5, "money", "-12.50"),
        (0.00042, "money", "0.00042"),
        (0.05, "money", "0.05"),
        (-1e-12, "money", "0.00"),
        (0, "number", "0"),
        (100, "number", "100"),
        (0.123456, "number", "0.123"),
        (3.2e-9, "number", "3.2e-09"),
        (2.5e20, "number", "2.50e+20"),
        (0.1234, "percent", "12.3%"),
        (-1e-9, "percent", "0.00%"),
        (1200, "count", "1,200"),
        (math.nan, "money", "\N{EN DASH}"),
        (True, "number", "Yes"),
    ],
)
def test_numbers_are_written_for_people(value, style, text):
    assert plain(written(value, style)) == text


def test_a_difference_carries_its_sign_and_unit():
    assert [plain(signed(*case)) for case in ((2, "count"), (-0.02, "percent"), (1e-9, "money"))] == [
        "+2",
        "-2.0 points",
        "0.00",
    ]


def test_settings_are_listed_unrounded_and_by_name():
    body = {"discount": 0.99995, "budget": None, "plans": [{"name": "a_b", "top_up": {"fee": 1500.0}}]}

    assert list(flattened(body)) == [("Discount", "0.99995"), ("Plans / a_b / Top up / Fee", "1,500")]


@given(
    st.lists(amounts, min_size=1, max_size=4), st.sampled_from(["money", "percent", "count"]), st.booleans()
)
def test_an_axis_holds_its_values_and_each_label_tells_the_truth(values, style, tight):
    domain = numeric_domain(values, style, tight=tight)
    slack = (domain.high - domain.low) / 1000

    assert domain.low - slack <= min(values) <= max(values) <= domain.high + slack
    assert 2 <= len(domain.ticks) <= 9
    assert [as_number(label) for label in domain.labels] == pytest.approx(domain.ticks, abs=slack)


@given(st.lists(amounts, max_size=6), gappy, gappy, gappy)
def test_whatever_the_data_all_marks_stay_inside_the_chart(x, y, low, high):
    for chart in (
        LineChart("", AXIS, AXIS, [Line("", x, y, low, high)]),
        BarChart("", AXIS, AXIS, list(map(str, x)), [Bars("", y, low, high)]),
    ):
        if drawing := charts.draw(chart):
            for shape in drawing.plot.shapes:
                assert not re.search("nan|inf|None", shape.path)
                assert all(0 <= x <= charts.WIDTH and 0 <= y <= drawing.plot.height for x, y in points(shape))


def test_a_line_passes_through_the_ticks_of_its_values_and_breaks_at_a_gap():
    line = Line("", [0, 1, 2, 3, 4], [0, 20, None, 40, 50])
    plot = charts.draw(LineChart("", AXIS, AXIS, [line])).plot
    across, up = ({tick.label: tick.at for tick in ticks} for ticks in (plot.x.ticks, plot.y_ticks))

    assert [points(shape) for shape in plot.shapes] == [
        [(across["0"], up["0"]), (across["1"], up["20"])],
        [(across["3"], up["40"]), (across["4"], up["50"])],
    ]
    assert up["50"] < up["0"]
    assert plot.y_title == "Value (currency)"


def test_bars_run_from_zero_and_share_a_scale_when_compared():
    small, large = (BarChart("", AXIS, AXIS, ["a"], [Bars("", [value])]) for value in (-10, 40))
    plots = [charts.draw(small, large).plot, charts.draw(large, small).plot]
    across = {plain(tick.label): tick.at for tick in plots[0].x.ticks}

    assert plots[0].x == plots[1].x
    for plot, end in zip(plots, ("-10", "40"), strict=True):
        assert re.match(rf"M{across['0']},[\d.]+H{across[end]}v", plot.shapes[0].path)


def test_empty_blocks_are_left_out_and_long_tables_say_what_they_omit():
    empty = [Table("", ["a"], []), LineChart("", AXIS, AXIS, [Line("", [1], [None])])]
    [long] = charts.draw_all([*empty, Table("", ["a"], [[n] for n in range(250)], shaded=True)])

    assert (len(long.grid.rows), long.grid.left_out) == (200, 50)
    assert [long.grid.rows[n][0].shade for n in (0, 1, 199)] == [0, 1, 5]
