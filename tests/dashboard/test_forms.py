"""Forms made from schemas, read back in a browser."""

import json
from datetime import date
from typing import Literal

import pytest
from pydantic import Field

from app.dashboard.forms import body_form
from app.engines import engines
from app.vocabulary.schema import Name, Schema

MOUNT = """async ({control, value}) => {
    const { build } = await import("/ui/static/fields.js");
    window.built = build(control, value);
    document.querySelector("main").replaceChildren(built.node);
    document.querySelectorAll("details").forEach((fold) => (fold.open = true));
}"""
COLUMNS = {"column": [("region", "region"), ("<b>tier</b>", "<b>tier</b>")]}


class Plan(Schema):
    name: Name
    quota: float | None
    cap: float | None = 5


class Limits(Schema):
    low: float
    high: float = 9


class Everything(Schema):
    plans: list[Plan] = Field(min_length=1)
    limits: Limits | None = None
    segments: int | Literal["auto"] = "auto"
    lags: list[int] = Field(default_factory=lambda: [1, 2])
    window: tuple[int, int] = (2, 4)
    costs: dict[Name, float] = Field({})
    groups: list[Name] = Field([], json_schema_extra={"picks": "column"})
    instruments: list[Literal["cost", "rival"]] | None = None
    customers: list[Name] = Field([])
    start: date | None = None
    collapse: bool = True
    steps: Literal[1, 2] = 2


@pytest.fixture
def mount(page):
    page.goto("/ui/jobs")

    def mount(schema, value):
        """Show a form, and give the function that reads it as the service would."""
        page.evaluate(MOUNT, json.loads(json.dumps(body_form(schema, value, {}, COLUMNS))))
        return lambda: schema.model_validate_json(page.evaluate("JSON.stringify(built.read())"))

    return mount


def test_an_untouched_form_changes_nothing(mount):
    bodies = [body for engine in engines().values() for body in (engine.options, engine.settings)]
    for body in bodies:
        for example in body.model_json_schema().get("examples", [{}]):
            expected = body.model_validate(example)

            assert mount(body, example)() == expected
            assert mount(body, expected.model_dump(mode="json"))() == expected


def test_every_kind_of_field_can_be_set_without_json(page, mount):
    read = mount(Everything, {})

    def field(label):
        return page.get_by_label(label, exact=True).and_(page.locator("input, select, textarea"))

    field("Name").fill("gone")
    page.get_by_label("Add to Plans").click()
    page.keyboard.type("<b>kept</b>")
    page.get_by_label("Remove Plans 1").click()
    field("Cap").clear()
    field("Limits").check()
    field("Low").fill("0")
    field("Segments").select_option(label="A number")
    field("Segments: a number").fill("3")
    page.get_by_label("Remove Lags 1").click()
    field("Window 2").fill("6")
    page.get_by_label("Add to Costs").click()
    page.keyboard.type("brand.a")
    field("Costs 1: value").fill("1.5")
    field("<b>tier</b>").check()
    field("Cost").check()
    field("None").check()
    field("Customers").fill("007\n a,b \n\n")
    field("Start").fill("2024-03-01")
    field("Collapse").uncheck()
    field("Steps").select_option(label="1")
    expected = Everything(
        plans=[Plan(name="<b>kept</b>", quota=None, cap=None)],
        limits=Limits(low=0),
        segments=3,
        lags=[2],
        window=(2, 6),
        costs={"brand.a": 1.5},
        groups=["<b>tier</b>"],
        instruments=[],
        customers=["007", "a,b"],
        start=date(2024, 3, 1),
        collapse=False,
        steps=1,
    )

    assert read() == expected
    assert page.evaluate("built.find(['plans', '0', 'cap']).label") == "Plans / 1 / Cap"
    assert mount(Everything, expected.model_dump(mode="json"))() == expected


def test_only_what_is_required_or_suggested_is_in_plain_sight():
    fields = body_form(Everything, {}, {"segments": 3}, {})["control"]["fields"]

    assert [field["name"] for field in fields if not field["advanced"]] == ["plans", "segments"]
