"""Channels of effort and mass spend, and panels without effort."""

import pytest

from app.vocabulary.errors import ConflictError
from tests.panels.support import exported, places, read, refusal, rows, warned

TOP = "customer,period,value,mass_tv,Effort Post (USD),effort_email\n"


def matches(panel):
    return {column.name: column.matched_by for column in panel.layout.columns}


def test_channels_are_summed_filled_and_shared_as_effort_and_mass_are():
    log = TOP + "a,2024-01-01,5,100,1,\na,2024-01-31,5,,2,0.5\nb,2024-02-29,7,200,,0.25\n"
    panel = read(log, aggregate="month", missing="zero")
    assert exported(panel).splitlines() == [
        "customer,period,value,effort_email,effort_post,mass_tv",
        "a,2024-01-01,10.0,0.5,3.0,100.0",
        "a,2024-02-01,0.0,0.0,0.0,200.0",
        "b,2024-02-01,7.0,0.25,0.0,200.0",
    ]
    assert not warned(panel, "no `effort`")


def test_a_channel_is_checked():
    assert places(refusal(TOP + "a,1,5,1,-1,0\n")) == [(2, "Effort Post (USD)", "-1")]
    assert "column=mass_tv:" in str(refusal(TOP + "a,1,5,1,1,0\nb,1,5,2,1,0\n"))
    assert matches(read(TOP + "a,1,5,1,1,0\nb,1,5,2,1,0\n", column=["mass_tv:"]))["mass_tv"] == "extra"


def test_beside_the_column_itself_a_channel_is_an_extra():
    panel = read(
        "customer,period,value,effort,effort_type,mass,mass_x\na,1,5,1,mail,3,-1\nb,1,5,1,call,3,2\n"
    )
    assert (matches(panel)["effort_type"], matches(panel)["mass_x"]) == ("extra", "extra")


def test_a_header_can_be_mapped_to_a_channel():
    panel = read("customer,period,value,Postage\na,1,5,2\n", column=["effort_post:Postage"])
    assert panel.frame["effort_post"].to_list() == [2.0]


def test_an_append_keeps_channels_and_may_add_one():
    base = read("customer,period,value,effort_a,mass_tv\nx,1,5,1,10\n")
    more = "customer,period,value,effort_a,effort_b,mass_tv\ny,1,6,2,3,\n"
    assert rows(more, onto=base) == ["x,1,5.0,1.0,,10.0", "y,1,6.0,2.0,3.0,10.0"]
    with pytest.raises(ConflictError, match="effort_a"):
        read("customer,period,value,mass_tv\nx,2,5,10\n", onto=base)
    with pytest.raises(ConflictError, match="by channel"):
        read("customer,period,value,effort,effort_a,mass_tv\nx,2,5,1,1,10\n", onto=base)


@pytest.mark.parametrize(("header", "is_proposed"), [("items", False), ("Marketing Cost", True)])
def test_a_panel_without_effort_is_told_how_to_add_it(header, is_proposed):
    panel = read(f"customer,period,value,{header}\na,1,5,2\n")
    assert warned(panel, "kind=contacts")
    assert warned(panel, f"column=effort:{header}") == is_proposed
