import polars as pl
import pytest

from app.panels.formats import delimited
from app.panels.kinds import Column, PanelKind
from tests.panels.support import TOP, exported, places, read, refusal, rows, warned

STORES = "store,period,brand,units,market_size,price,promotion,advertising\n"


def test_faults_come_several_at_once_with_the_users_row_column_and_value():
    error = refusal(
        "Report\n\nCustomer,Month,Revenue,effort\n"
        "a,2024-01,abc,1\n\n,2024-01,1,1\nc,2024-13,1,-2\nd,2024-01,1,234.5,1\ne,2024-01,inf,1\nf,2024-01,1\n"
    )
    assert places(error) == [
        (4, "Revenue", "abc"),
        (6, "Customer", None),
        (7, "effort", "-2"),
        (7, "Month", "2024-13"),
        (8, None, None),
        (9, "Revenue", "inf"),
        (10, None, None),
    ]
    assert "Row 4, column 'Revenue': 'abc' is not a number." in str(error)
    assert "Row 8: it has 5 cells, where the header has 4." in str(error)


def test_only_the_first_faults_are_listed_and_the_rest_counted():
    error = refusal(TOP + "".join(f"c{number},1,x{number},0\n" for number in range(25)))
    assert [row for row, _, _ in places(error)] == list(range(2, 12))
    assert "And 15 more." in str(error)


def test_an_unquoted_thousands_comma_is_not_hidden_by_a_blank_last_cell():
    error = refusal("customer,period,value,effort,note\na,1,900,0,\nb,1,1,200,0,\n")
    assert places(error) == [(3, None, None)]


def test_duplicates_name_both_rows_the_key_and_the_remedy():
    message = str(refusal(f"{TOP}a,2024-01,1,0\nb,2024-01,1,0\n a ,Jan 2024,1,0\n"))
    assert "Row 4: it is a duplicate of row 2, with the same customer 'a' and period '2024-01-01'" in message
    assert "`aggregate=week`" in message


def test_a_missing_column_is_named_with_the_parameter_that_maps_it():
    content = "customer,period,Umsatz netto,effort\na,1,2,3\n"
    assert "no column `value`" in str(refusal(content))
    assert "`column=value:Umsatz netto`" in str(refusal(content))
    assert rows(content, column=["value:umsatz  NETTO"]) == ["a,1,2.0,3.0"]


def test_two_synonyms_are_not_chosen_between_but_a_name_beats_a_synonym():
    content = "id,customer_id,period,revenue,profit,effort\n9,a,1,100,20,3\n"
    assert "'revenue', 'profit'. Choose one with `column=value:revenue`" in str(refusal(content))
    assert exported(read(content, column=["value:profit"])) == (
        "customer,period,value,effort,id,revenue\na,1,20.0,3.0,9.0,100.0\n"
    )


def test_an_id_column_that_lost_to_a_name_is_pointed_out():
    content = "Customer,Customer ID,period,value,effort\nAnn,007,1,2,3\n"
    assert warned(read(content), "`column=customer:customer_id`")
    assert rows(content, column=["customer:customer_id"]) == ["007,1,2.0,3.0,Ann"]


def test_a_mapping_displaces_a_header_or_rules_a_column_out():
    content = "customer,period,value,net,effort,advertising\na,1,5,4,3,7\nb,1,5,4,3,8\n"
    panel = read(content, column=["value:net", "mass:"])
    assert panel.frame.columns == ["customer", "period", "value", "effort", "advertising", "value_2"]
    assert panel.frame.row(0) == ("a", 0, 4, 3, 7, 5)


@pytest.mark.parametrize(
    ("mapping", "cause"),
    [
        (["valeu:x"], "The columns of `customers` are"),
        (["value"], "a colon"),
        (["value:"], "required"),
        (["value:Net"], "The file's headers are"),
        (["value:effort", "value:period"], "two headers"),
        (["value:effort", "effort:effort"], "no other `column` takes"),
    ],
)
def test_a_wrong_mapping_is_refused(mapping, cause):
    assert cause in str(refusal(f"{TOP}a,1,2,3\n", column=mapping))


def test_a_repeated_header_is_refused():
    assert "columns 3 and 5" in str(refusal("customer,period,value,effort,Value\na,1,2,3,4\n"))


def test_a_header_of_time_serves_as_the_period_when_nothing_else_does():
    panel = read(STORES.replace("period", "Quarter") + "s,2024-Q2,b,1,9,1,0,0\n", kind="stores")
    assert (panel.layout.periods.first, panel.layout.periods.length) == ("2024-04-01", "quarter")


@pytest.mark.parametrize("last", ["Total,,30,3", "TOTAL:,,99,9", ",Summe,30,", "Total,3,30,3", ",,30,3"])
def test_a_totals_row_is_dropped_with_a_warning(last):
    panel = read(f"{TOP}a,1,10,1\na,2,20,2\n{last}\n")
    assert panel.frame["value"].to_list() == [10, 20]
    assert warned(panel, "totals row was dropped: row 4")


def test_a_customer_called_total_is_kept():
    panel = read(f"{TOP}a,1,10,1\na,2,20,2\nTotal,1,7,0\n")
    assert panel.frame["customer"].to_list() == ["Total", "a", "a"]
    assert warned(panel, "Row 4 is read as data")


@pytest.mark.parametrize("last", [",,7,0", "1234", "b,2"])
def test_a_broken_last_row_is_not_taken_for_a_total(last):
    assert places(refusal(f"{TOP}a,1,10,1\na,2,20,2\n{last}"))[0][0] == 4


def test_ids_are_text():
    ids = ["007", "1.0", "1e3", "7", "=1+1", "A/b c", "NA", "None", "null", "Ünal"]
    assert read(TOP + "".join(f"{name},1,2,3\n" for name in ids)).frame["customer"].to_list() == ids


@pytest.mark.parametrize(
    ("cell", "cause"),
    [("x" * 201, "longer than 200"), ('"a\nb"', "control"), ("1.23457E+11", "rounded"), ("#REF!", "error")],
)
def test_an_id_that_could_not_be_served_or_was_spoilt_is_refused(cell, cause):
    assert cause in str(refusal(f"{TOP}{cell},1,2,3\n"))


@pytest.mark.parametrize(
    ("written", "ids"),
    [
        (["12.0", "1000.0"], ["1000", "12"]),
        (["12", '"1,000"'], ["1000", "12"]),
        (["12", "1\xa0000"], ["1000", "12"]),
        (["12", "1.000"], ["1.000", "12"]),
    ],
)
def test_ids_that_were_all_formatted_as_amounts_draw_a_warning(written, ids):
    panel = read(TOP + "".join(f"{name},1,2,3\n" for name in written))
    assert panel.frame["customer"].to_list() == ids
    assert warned(panel, "The ids in column 'customer' have")


def test_a_fault_in_an_optional_column_says_how_to_rule_it_out():
    content = "customer,period,value,effort,Advertising\na,1,2,3,TV\n"
    assert "`column=mass:`" in str(refusal(content))
    assert rows(content, column=["mass:"]) == ["a,1,2.0,3.0,TV"]


def test_a_large_file_that_is_wrong_throughout_is_not_read_to_its_end(monkeypatch):
    monkeypatch.setattr(delimited, "CELLS_PER_BATCH", 240_000)
    assert "checked no further than row 120001" in str(refusal(TOP + "a,1,x,3\n" * 250_000))


def test_an_id_that_may_be_a_date_is_rewritten_only_if_all_are_dates():
    kind = PanelKind(
        "trips", (Column("trip", "id", "", may_hold_dates=True), Column("x", "number", "")), ("trip",)
    )
    assert rows("trip,x\n13/01/2024,1\n02/02/2024,2\n", kind=kind) == ["2024-01-13,1.0", "2024-02-02,2.0"]
    assert rows("trip,x\n1700000001,1\n1700000002,2\n", kind=kind) == ["1700000001,1.0", "1700000002,2.0"]


def test_extra_columns_are_numbers_only_if_all_cells_are():
    panel = read(
        "customer,period,value,effort,Zip Code,Age,VIP,Region,Empty,Note\n"
        "a,1,2,3,01234,41,TRUE,NA,,7\nb,1,2,3,90210,n/a,false,NULL,,seven\nc,1,2,3,1,,,EU,,\n"
    )
    assert panel.frame.drop("customer", "period", "value", "effort").to_dict(as_series=False) == {
        "age": [41, None, None],
        "note": ["7", "seven", None],
        "region": ["NA", None, "EU"],
        "vip": [1, 0, None],
        "zip_code": ["01234", "90210", "1"],
    }
    assert warned(panel, "'Empty' is empty")


def test_an_extra_column_that_turns_to_text_late_keeps_its_cells_as_written(monkeypatch):
    monkeypatch.setattr(delimited, "CELLS_PER_BATCH", 50)
    cells = [f"{number}.50" for number in range(99)] + ["late"]
    lines = [f"c{number:03},1,2,3,{cell}\n" + "\n" * (number == 40) for number, cell in enumerate(cells)]
    panel = read("customer,period,value,effort,x\n" + "".join(lines) + "Total,,1,1,sum\n")
    assert panel.frame["x"].to_list() == cells


def test_labels_that_differ_only_in_case_are_kept_apart_with_a_warning():
    panel = read("customer,period,value,effort,tier\na,1,2,3,gold\nb,1,2,3,Gold.\n")
    assert warned(panel, "rows 2 and 3 differ only in case")


def test_a_shared_value_may_stand_in_one_row_but_must_agree():
    top = "customer,period,value,effort,mass\n"
    assert read(f"{top}a,1,0,0,\nb,1,0,0,50\na,2,0,0,\n").frame["mass"].to_list() == [50, None, 50]
    assert read(f"{top}a,1,0,0,0\nb,1,0,0,50\nc,1,0,0,0\n").frame["mass"].to_list() == [50, 50, 50]
    error = refusal(f"{top}a,1,0,0,51\nb,1,0,0,50\nc,1,0,0,50\n")
    assert "Row 2, column 'mass': '51' differs from '50' in row 3, for the same period '1'" in str(error)


def test_a_shared_column_that_may_not_be_blank_needs_one_value_a_group():
    content = f"{STORES}s,1,x,1,90,1,0,0\ns,1,y,1,,1,0,0\n"
    assert read(content, kind="stores").frame["market_size"].to_list() == [90, 90]
    assert places(refusal(content + "t,1,x,1,,1,0,0\n", kind="stores")) == [(4, "market_size", None)]


def test_flags_dates_and_the_kinds_own_rules():
    kind = PanelKind(
        "visits",
        (
            Column("shop", "id", "", required=False),
            Column("day", "date", ""),
            Column("visit", "number", "", minimum=1),
            Column("bought", "flag", ""),
            Column("since", "text", "", required=False, may_be_blank=True, may_hold_dates=True),
        ),
        key=("shop", "day", "visit"),
        inspect=lambda frame: [f"{frame['bought'].sum()} bought"],
    )
    panel = read("day,visit,bought,since\n13/01/2024,10,Yes,02/01/2024\n13/01/2024,9,0.0,15\n", kind=kind)
    assert (
        exported(panel)
        == "day,visit,bought,since\n2024-01-13,9.0,false,15\n2024-01-13,10.0,true,2024-01-02\n"
    )
    assert panel.frame.dtypes == [pl.Date, pl.Float64, pl.Boolean, pl.String]
    assert panel.warnings == ["1 bought"]
    assert places(refusal("day,visit,bought\n2024-01-13,0.5,2\n,1,\n", kind=kind)) == [
        (2, "visit", "0.5"),
        (2, "bought", "2"),
        (3, "bought", None),
        (3, "day", None),
    ]


def test_an_export_is_safe_in_a_spreadsheet_and_uploads_to_the_same_table():
    ids = ["'=quoted", "+1", "-5", "=cmd()", "@home", "plain"]
    frame = pl.DataFrame({"customer": ids, "period": -1, "value": -2.5, "effort": 1.234, "=x": "-y"})
    panel = read(frame.write_json())
    text = exported(panel)

    assert text.splitlines()[:3] == [
        "customer,period,value,effort,x",
        "''=quoted,-1,-2.5,1.234,'-y",
        "'+1,-1,-2.5,1.234,'-y",
    ]
    assert not any(line.startswith(tuple("=+-@")) for line in text.splitlines())
    assert panel.frame["customer"].to_list() == ids
    assert read(text).frame.equals(panel.frame)
