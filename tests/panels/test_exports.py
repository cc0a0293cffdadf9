"""Files with the headers and habits of shops, mail tools and advertising platforms. The rows are made up."""

import io
import zipfile
from datetime import date
from pathlib import Path

import pytest

from app.vocabulary.errors import ConflictError, TooLargeError
from tests.panels.support import doubts, exported, joined, left_out, places, read, refusal, warned

SHOPIFY = """Name,Email,Financial Status,Currency,Subtotal,Total,Created at,Lineitem quantity,Lineitem price,\
Cancelled at,Refunded Amount,Billing Name,Id
#1,ann@example.com,paid,USD,100,100,2024-01-05 09:30:00 -0500,1,60,,0,Ann A,51
#1,ann@example.com,,,,,2024-01-05 09:30:00 -0500,1,45,,,,
#2,bo@example.com,refunded,USD,50,50,2024-01-09 10:00:00 -0500,1,50,2024-01-10 10:00:00 -0500,50,Bo B,52
#3,Ann@example.com,partially_refunded,USD,40,40,2024-02-11 12:00:00 -0500,1,40,,15,Ann A,53
#4,,paid,USD,20,20,2024-03-12 12:00:00 -0400,1,20,,0,,54
#5,bo@example.com,paid,USD,30,30,2024-03-30 12:00:00 -0400,1,35,,0,Bo B,55
#5,,,,,,,1,5,,,,
"""
STRIPE = """id,Created date (UTC),Amount,Amount Refunded,Currency,Converted Amount,Converted Currency,Status,\
Customer ID,Customer Email
ch_1,2024-01-05 10:00:00,100.00,0.00,usd,100.00,usd,Paid,cus_A,a@example.com
ch_2,2024-01-06 10:00:00,100.00,0.00,eur,,,Failed,cus_B,b@example.com
ch_3,2024-01-07 10:00:00,100.00,100.00,usd,100.00,usd,Refunded,cus_B,b@example.com
ch_4,2024-02-08 10:00:00,15000,3000,jpy,100.00,usd,Paid,cus_A,a@example.com
"""
WOOCOMMERCE = """order_id,order_number,order_date,paid_date,status,order_total,order_subtotal,\
customer_id,billing_email
1,1,2024-01-05 10:00:00,2024-01-05,completed,10,8,12,a@example.com
2,2,2024-01-06 10:00:00,,wc-pending,20,8,12,a@example.com
3,3,2024-01-07 10:00:00,,on-hold,40,8,13,b@example.com
4,4,2024-01-08 10:00:00,2024-01-08,processing,80,8,0,c@example.com
"""
RETAIL = """InvoiceNo,StockCode,Quantity,InvoiceDate,UnitPrice,CustomerID,Country
1,A,6,1/25/2024 8:26,2.5,17.0,UK
1,B,6,1/25/2024 8:26,2.5,17.0,UK
2,A,1,1/26/2024 8:26,4,,UK
C3,A,-1,2/28/2024 9:00,4,17.0,France
"""
KLAVIYO = """Email,Metric,Timestamp
Ann@example.com,Received Email,2024-01-06T10:00:00Z
ann@example.com,Opened Email,2024-01-06T11:00:00Z
ann@example.com,Placed Order,2024-01-06T12:00:00Z
ann@example.com,Received SMS,2024-03-06T10:00:00Z
bo@example.com,Bounced Email,2024-03-06T10:00:00Z
"""
GOOGLE_ADS = """Campaign report
"January 1, 2024 - January 2, 2024"
Campaign,Day,Currency code,Cost,Cost (Compare to),Impr.
Brand,2024-01-01,USD,"1,200.50",3,100
Generic,2024-01-01,USD, --,3,0
Brand,2024-01-02,USD,10.00,3,100
Total: Account,2024-01-01,USD,"1,200.50",6,100
Total: Account,2024-01-02,USD,10.00,3,100
"""
META = """Reporting starts,Reporting ends,Campaign name,Amount spent (USD),Link clicks
2024-01-01,2024-01-14,,210,9
2024-01-01,2024-01-07,Winter,70,4
2024-01-08,2024-01-14,Winter,140,5
"""
LOG = "order_id,customer,date,amount,status\n"
SUMMED = {"aggregate": "month", "missing": "zero"}


def used(panel):
    return panel.layout.log.account.used


def spans(panel):
    return [(str(first), str(last)) for first, last in panel.frame.select("date", "end").rows()]


@pytest.mark.parametrize(
    ("content", "total", "parts"),
    [
        (SHOPIFY, 155, {"cancelled": 50, "refunded": 15, "no_customer": 20}),
        (STRIPE, 180, {"failed": 0, "refunded": 120}),
        (WOOCOMMERCE, 50, {"failed": 20, "no_customer": 80}),
        (RETAIL, 26, {"no_customer": 4}),
    ],
)
def test_an_order_export_is_read_as_it_comes_and_its_rows_upload_again(content, total, parts):
    panel = read(content, "orders")
    assert (used(panel), left_out(panel)) == (total, parts)
    assert joined(panel).frame["value"].sum() == total
    assert read(exported(panel), "orders").frame.equals(panel.frame)
    assert read(content, "orders", onto=panel).frame.equals(panel.frame)


def test_only_what_is_needed_is_stored_and_emails_are_one_customer():
    panel = read(SHOPIFY, "orders")
    assert panel.frame.columns == ["customer", "date", "value", "refund", "order", "left_out"]
    assert panel.frame["customer"].drop_nulls().unique().sort().to_list() == [
        "ann@example.com",
        "bo@example.com",
    ]


def test_several_currencies_need_rates_or_a_filter():
    asked = {"kind": "orders", "column": ["value:Amount"]}
    assert "'JPY', 'USD'" in str(refusal(STRIPE, **asked))
    converted = read(STRIPE, rates=["JPY:0.01"], **asked)
    assert (used(converted), converted.layout.log.currency) == (220, "USD")
    assert used(read(STRIPE, where=["Currency=usd"], **asked)) == 100
    assert "positive worth" in str(refusal(STRIPE, rates=["JPY:nan"], **asked))
    with pytest.raises(ConflictError, match="rates=JPY"):
        read(STRIPE, where=["Currency=jpy"], onto=converted, **asked)


@pytest.mark.parametrize(
    ("amounts", "options", "total"),
    [((9, 9, 5, 5), {}, 14), ((9, 9, 5, 6), {}, 29), ((9, 9, 5, 5), {"totals": "line"}, 28)],
)
def test_a_total_that_every_line_repeats_counts_once(amounts, options, total):
    lines = zip("1212", (amounts[0], amounts[2], amounts[1], amounts[3]), strict=True)
    content = LOG + "".join(f"{order},a,2024-01-05,{amount},paid\n" for order, amount in lines)
    assert used(read(content, "orders", **options)) == total


@pytest.mark.parametrize(
    ("rows", "total"),
    [
        ("1,a,2024-01-05,9,failed\n1,a,2024-01-05,9,paid\n", 9),
        ("1,a,2024-01-05,9,refunded\n1,a,2024-01-07,-9,refunded\n2,a,2024-01-09,4,paid\n", 4),
        ("1,a,2024-01-05,9,charge\n2,a,2024-01-07,2,refund\n", 7),
        ("1,a,2024-01-05,9,paid\n1,b,2024-01-05,9,paid\n", 18),
    ],
)
def test_nothing_is_taken_off_twice(rows, total):
    assert used(read(LOG + rows, "orders")) == total


def test_a_status_that_describes_the_customer_cancels_no_order():
    rows = [
        f"{n}{m},c{n},2024-0{m}-05,1,{'cancelled' if n % 2 else 'active'}\n"
        for n in range(12)
        for m in (1, 2)
    ]
    assert used(read(LOG + "".join(rows), "orders")) == 24


def test_an_order_that_is_exported_again_is_corrected_but_an_unnumbered_one_conflicts():
    base = read(LOG + "1,a,2024-01-05,9,paid\n2,a,2024-01-09,4,paid\n", "orders")
    later = read(LOG + "1,a,2024-01-05,9,refunded\n3,a,2024-01-09,4,paid\n", "orders", onto=base)
    assert (used(later), left_out(later)) == (8, {"refunded": 9})
    plain = read("customer,date,value\na,2024-01-05,9\na,2024-01-09,4\n", "orders")
    error = refusal("customer,date,value\na,2024-01-05,8\n", ConflictError, kind="orders", onto=plain)
    assert places(error) == [(2, None, None)]
    continued = read("customer,date,value\na,2024-01-09,1\n", "orders", onto=plain)
    assert (
        used(continued) == used(read("customer,date,value\na,2024-01-09,1\n", "orders", onto=continued)) == 14
    )


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("id,date,amount\n1,2024-01-05,3\n", "column=customer:HEADER"),
        ("customer,date,items\n1,2024-01-05,3\n", "column=value:HEADER"),
        ("customer,date,amount\n1,,3\n2,2024-01-05,3\n", "Row 2, column 'date'"),
        (LOG + "1,a,2024-01-05,9,failed\n", "No row of the file counts"),
    ],
)
def test_a_refusal_proposes_no_unrelated_column(content, cause):
    assert cause in str(refusal(content, kind="orders"))


def test_only_sends_are_contacts():
    panel = read(KLAVIYO, "contacts")
    assert panel.frame.filter(panel.frame["left_out"].is_null())["channel"].to_list() == ["email", "sms"]
    both = "email,date,event\na,2024-01-05,sent\na,2024-01-06,delivered\nb,2024-01-06,delivered\n"
    assert read(both, "contacts").frame["left_out"].to_list() == [None, "not_a_send", None]
    assert "export the sends" in str(refusal("email,date,action\na,2024-01-05,open\n", kind="contacts"))
    assert read(KLAVIYO, "contacts", where=["Metric=Opened Email"]).frame["left_out"].null_count() == 1


def test_a_row_for_each_message_counts_unless_it_bounced():
    mailchimp = (
        "Date,Email "
        "Address,Subject,Status,Opens\n2024-01-05,a@x.com,Hi,sent,2\n2024-01-05,b@x.com,Hi,bounced,0\n"
    )
    assert read(mailchimp, "contacts").frame["left_out"].to_list() == [None, "not_delivered"]


@pytest.mark.parametrize(("opener", "contacts"), [("a", 2), ("c", 3)])
def test_the_status_opened_is_a_contact_unless_its_send_has_a_row(opener, contacts):
    content = (
        f"email,date,status\na,2024-01-05,delivered\nb,2024-01-05,delivered\n{opener},2024-01-06,opened\n"
    )
    assert read(content, "contacts").frame["left_out"].null_count() == contacts


def test_too_many_channels_are_refused():
    content = "customer,date,channel\n" + "".join(f"a,2024-01-05,c{n}\n" for n in range(21))
    assert "column=channel:" in str(refusal(content, kind="contacts"))


def test_platforms_totals_are_not_spend_and_their_files_append_as_channels():
    google = read(GOOGLE_ADS.encode("utf-16"), "media", channel="Google Ads")
    both = read(META, "media", onto=google, channel="meta")
    assert dict(both.frame.select("channel", "spend").group_by("channel").sum().rows()) == {
        "google_ads": 1210.5,
        "meta": 210,
    }
    assert read(META, "media", onto=both, channel="meta").frame.equals(both.frame)
    assert "`channel`" in str(refusal(META, ConflictError, kind="media", onto=read(GOOGLE_ADS, "media")))


@pytest.mark.parametrize(
    ("header", "dates", "first"),
    [
        ("date", ("2024-01-01", "2024-01-02", "2024-01-09"), ("2024-01-01", "2024-01-01")),
        ("date", ("2024-01-07", "2024-01-14", "2024-01-28"), ("2024-01-07", "2024-01-13")),
        ("Week ending", ("2024-01-07",), ("2024-01-01", "2024-01-07")),
        ("date", ("2024-W01", "2024-W02"), ("2024-01-01", "2024-01-07")),
        ("date", ("2024-01-31", "2024-02-29"), ("2024-01-01", "2024-01-31")),
        ("Month", ("Feb 2024",), ("2024-02-01", "2024-02-29")),
    ],
)
def test_how_long_a_row_of_media_lasts(header, dates, first):
    assert spans(read(f"{header},spend\n" + "".join(f"{day},7\n" for day in dates), "media"))[0] == first


def test_daily_and_monthly_channels_can_share_a_file_and_a_lone_week_follows_its_panel():
    rows = [f"2024-01-{day:02},search,1\n" for day in range(1, 9)] + [
        f"2024-0{m}-01,tv,9\n" for m in (1, 2, 3)
    ]
    panel = read("date,channel,spend\n" + "".join(rows), "media")
    assert panel.frame.filter(channel="tv")["end"][1] == date(2024, 2, 29)
    weekly = read("date,spend\n2024-01-01,7\n2024-01-08,7\n", "media")
    assert spans(read("date,spend\n2024-01-15,7\n", "media", onto=weekly))[-1] == ("2024-01-15", "2024-01-21")


def test_a_sheet_with_a_column_for_each_channel():
    sheet = (
        "Week,TV spend,Radio,Clicks,Total spend,Notes\n2024-01-01,5,1,900,6,launch\n2024-01-08,6,2,800,8,\n"
    )
    assert read(sheet, "media").frame.select("channel", "spend").rows() == [
        ("radio", 1),
        ("tv", 5),
        ("radio", 2),
        ("tv", 6),
    ]
    assert places(refusal(sheet.replace(",2,", ",tbc,"), kind="media")) == [(3, "Radio", "tbc")]


@pytest.mark.parametrize(
    ("kind", "options"), [("orders", {"aggregate": "month"}), ("usage", {"rates": ["EUR:1"]})]
)
def test_a_parameter_that_would_do_nothing_is_refused(kind, options):
    assert "Leave out" in str(refusal(SHOPIFY, kind=kind, **options))


ORDERS = [("007", date(2024, 1, 5), 20.125), ("7", date(2024, 2, 1), -3), ("José", date(2024, 2, 29), 1234.5)]


def as_ods(rows):
    spaces = "".join(
        f' xmlns:{name}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"'
        for name in ("office", "table", "text")
    )
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr(
            "content.xml",
            f"<office:document-content{spaces}><office:body><office:spreadsheet>"
            f'<table:table table:name="Orders">{rows}</table:table>'
            "</office:spreadsheet></office:body></office:document-content>",
        )
    return buffer.getvalue()


def ods_row(cells, repeats=""):
    kinds = {str: 'string" office:string-value', date: 'date" office:date-value'}
    kind = lambda cell: kinds.get(type(cell), 'float" office:value')  # noqa: E731
    written = "".join(
        f'<table:table-cell office:value-type="{kind(cell)}="{cell}"></table:table-cell>' for cell in cells
    )
    return f"<table:table-row {repeats}>{written}</table:table-row>"


@pytest.mark.parametrize(
    "content",
    [
        Path(__file__).with_name("orders.xls").read_bytes(),
        as_ods("".join(map(ods_row, [("Customer ID", "Order Date", "Sales"), *ORDERS]))),
        " customer_id  date number_of_cds  dollar_value \n 007 20240105  1   20.125\n   7 20240201 12 -3 "
        "\nJosé 20240229 1 1234.5",
        '"Customer ID" "Order Date" "Sales"\n'
        '"007" "2024-01-05  09:30" 20.125\n7  2024-02-01 -3\n"José" 2024-02-29 1234.5\n',
    ],
    ids=["xls", "ods", "padded", "quoted"],
)
def test_other_forms_of_a_table(content):
    assert read(content, "orders").frame.drop("left_out").rows() == ORDERS


def test_a_blank_cell_between_spaces_is_refused_since_it_moves_the_others():
    content = "customer date value items\na 2024-01-05 9 1\nb 2024-01-05   1\nc 2024-01-05 9 1\n"
    assert places(refusal(content, kind="orders")) == [(3, None, None)]


def test_a_small_workbook_that_repeats_a_row_without_end_is_refused():
    content = as_ods(ods_row(["x" * 30_000] * 3, 'table:number-rows-repeated="1000000"'))
    assert "limit" in str(refusal(content, TooLargeError, kind="orders"))


def case(shared, name):
    return (shared / f"cases/{name}.csv").read_bytes()


SHOP_COLUMNS = ["customer:Email", "period:Created at", "value:Total", "effort:Discount Amount"]


@pytest.mark.parametrize(
    ("name", "columns", "values", "customers"),
    [
        ("order_id_beside_user_id", [], [10, 12, 11, 30, 0], 2),
        (
            "payments_status_and_currency",
            ["period:Created (UTC)", "value:Converted Amount"],
            [100, 100, 0, 80],
            2,
        ),
        ("shop_orders_with_refund", SHOP_COLUMNS, [100, 40, 0, 30], 2),
        ("shop_orders_with_guest", SHOP_COLUMNS, [100, 40, 0, 30], 2),
        ("order_total_on_every_line", [], [100, 30], 1),
        ("orders_only", ["value:amount"], [20, 15, 0, 40], 2),
        ("lines_quantity_and_unit_price", [], [23, -4], 1),
    ],
)
def test_a_single_log_is_read_by_the_same_rules(shared, name, columns, values, customers):
    panel = read(case(shared, name), column=columns, **SUMMED)
    assert (panel.frame["value"].to_list(), panel.frame["customer"].n_unique()) == (values, customers)
    assert joined(read(case(shared, name), "orders")).frame["value"].to_list() == values


def test_flawed_logs_give_what_the_whole_one_does(shared):
    whole, stray, partial, late = (
        read(case(shared, f"log_{name}"), **SUMMED)
        for name in ("whole", "one_future_date", "last_month_partial", "contacts_start_later")
    )
    assert not doubts(whole)
    assert stray.frame.equals(whole.frame)
    assert partial.frame.equals(whole.frame.filter(whole.frame["period"] < 11))
    assert late.frame["effort"].equals(whole.frame["effort"].set(whole.frame["period"] < 8, None))
    assert all(list(doubts(panel)) == ["coverage"] for panel in (stray, partial, late))


def test_a_single_log_takes_a_second_order_of_the_same_amount_and_a_log_of_contacts(shared):
    panel = read(case(shared, "append_base"), **SUMMED)
    for name in ["append_second_order_same_amount", "contacts_only"] * 2:
        panel = read(case(shared, name), onto=panel, **SUMMED)
    assert panel.frame.select("customer", "value", "effort").rows() == [
        ("ann", 20, 3),
        ("ann", 19.98, 0),
        ("bo", 0, 2),
    ]


def test_a_column_of_order_numbers_is_not_the_customer():
    content = "id,date,revenue\n" + "".join(f"{n},2024-01-{n + 1:02},5\n" for n in range(25))
    assert "numbers the orders" in str(refusal(content, **SUMMED))
    assert warned(read(content, column=["customer:id"], **SUMMED), "No customer has rows on two days")
    real = "id,email,date,revenue\n1,A@x.com,2024-01-05,5\n1,A@x.com,2024-02-05,5\n"
    assert read(real, **SUMMED).frame["customer"].to_list() == ["1", "1"]
    assert read(real, column=["customer:email"], **SUMMED).frame["customer"][0] == "A@x.com"
