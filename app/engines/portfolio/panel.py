"""The `customers` panel."""

from app.panels.kinds import Column, PanelKind

CUSTOMERS = PanelKind(
    name="customers",
    key=("customer", "period"),
    columns=(
        Column("customer", "id", "The customer's id.", synonyms=("customer id", "client", "household", "id")),
        Column("period", "period", "The week, month or other period.", synonyms=("month", "week", "date")),
        Column(
            "value",
            "number",
            "Sales or profit from the customer in the period; refunds may make it negative.",
            synonyms=("revenue", "sales", "net sales", "profit"),
            may_be_blank=True,
            additive=True,
        ),
        Column(
            "effort",
            "number",
            "Direct marketing spent on the customer in the period.",
            synonyms=("direct spend", "marketing spend", "direct marketing"),
            minimum=0,
            may_be_blank=True,
            additive=True,
        ),
        Column(
            "mass",
            "number",
            "The period's total mass marketing spend.",
            required=False,
            synonyms=("mass spend", "advertising", "ad spend"),
            minimum=0,
            may_be_blank=True,
            shared_by=("period",),
        ),
        Column("price", "number", "The price in the period.", required=False, minimum=0, may_be_blank=True),
    ),
)
