"""What one customer gets, and why."""

from typing import Annotated

from fastapi import Query, Request, Response
from fastapi.concurrency import run_in_threadpool
from pydantic import BeforeValidator, Field

from app.api.policy import MAX_STATE
from app.dashboard import results
from app.dashboard.pages.frame import page, page_router
from app.dashboard.pages.reading import CHOICES, ReaderDep
from app.engines.contract import PolicyQuery
from app.store import tables
from app.store.publications import DEFAULT_MARKET
from app.web.policy_answers import serving_engines

router = page_router()

# A form sends an empty box as an empty string.
_Blank = BeforeValidator(lambda text: text or None)
_State = Annotated[Annotated[float, Field(ge=-MAX_STATE, le=MAX_STATE)] | None, _Blank, Query()]
_Text = Annotated[str | None, _Blank, Query()]


@router.get("/customers")
async def show_customer(
    request: Request,
    read: ReaderDep,
    customer: str = "",
    market: _Text = None,
    scenario: _Text = None,
    state: _State = None,
    segment: _Text = None,
) -> Response:
    live = await run_in_threadpool(read.newest, tables.publications, CHOICES, live=True)
    markets = sorted({found["market"] for found in live if found["engine"] in serving_engines()})
    market = market or (markets[0] if markets and DEFAULT_MARKET not in markets else DEFAULT_MARKET)
    answer = None
    if customer:
        [answer] = await read.service.policies.decide(
            market, [PolicyQuery(customer, state, segment)], scenario
        )

    def explain() -> Response:
        parts = [answer[name] for name in serving_engines() if answer and answer[name]]
        cases = [results.scenario_case(read.service, part["scenario"]) for part in parts]
        return page(
            request,
            "customer.html",
            asked={"customer": customer, "market": market, "state": state, "segment": segment},
            markets=markets,
            preview=scenario and results.scenario_case(read.service, scenario).subject,
            answers=[
                (case, part, results.customer_view(read.service, case, customer, part))
                for case, part in zip(cases, parts, strict=True)
            ],
        )

    return await run_in_threadpool(explain)
