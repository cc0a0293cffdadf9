"""`/policy`: what to do for a customer now."""

from functools import lru_cache
from typing import Any

from fastapi import APIRouter, Depends, Request, Response
from pydantic import Field, create_model
from pydantic_core import to_json
from starlette.datastructures import QueryParams
from starlette.types import Receive, Scope, Send

from app.api.dependencies import Reply, ServiceDep, refuse_unknown_query
from app.engines.contract import PolicyQuery
from app.store.publications import DEFAULT_MARKET
from app.vocabulary.errors import NotFoundError, TooLargeError
from app.vocabulary.schema import Name, Schema, composed, example, parse
from app.web.policy_answers import serving_engines
from app.web.service import Service

router = APIRouter(prefix="/policy", tags=["policy"])

MAX_STATE = 1e15
_LOOK_UP = f"{router.prefix}/"

_parts: dict[str, Any] = {
    name: (policy.part | None, Field(description=f"Null where no live `{name}` scenario knows the customer."))
    for name, policy in serving_engines().items()
}
PolicyReply: Any = create_model(
    "PolicyReply",
    customer=(str, Field(description="The customer asked for.")),
    market=(str, Field(description="The market asked for.")),
    **_parts,
)


class Situation(Schema):
    state: float | None = Field(None, ge=-MAX_STATE, le=MAX_STATE)
    """This period's value, in the panel's currency; by default, the last one stored."""
    segment: Name | None = None
    """With `state`, gives a customer who is not in the panel this segment's policy."""


class Source(Schema):
    market: Name = DEFAULT_MARKET
    """The market whose live scenarios answer."""
    scenario: Name | None = None
    """Preview this scenario instead."""


class PolicyOptions(Situation, Source):
    """The query of a single look-up."""


class CustomerState(Situation):
    customer: Name
    """The customer's id, as in the panel."""


class BatchRequest(Source):
    model_config = example({"customers": [{"customer": "1"}, {"customer": "2", "state": 120.0}]})

    customers: list[CustomerState]
    """Up to 10,000, unless the service is set otherwise."""


class BatchReply(Reply):
    policies: list[PolicyReply]
    """In the order asked, all from the same publications."""
    unknown: list[str]
    """The customers that nothing live knows."""


def _json(body: object) -> Response:
    return Response(to_json(body), media_type="application/json")


_PARAMETERS = [
    {
        "name": "customer",
        "in": "path",
        "required": True,
        "description": "The customer's id.",
        "schema": {"type": "string"},
    },
    *(
        {
            "name": name,
            "in": "query",
            "description": schema["description"],
            "schema": schema.get("anyOf", [schema])[0],
        }
        for name, schema in PolicyOptions.model_json_schema()["properties"].items()
    ),
]


@lru_cache(maxsize=256)
def _options(query: bytes) -> PolicyOptions:
    return parse(PolicyOptions, dict(QueryParams(query)), "query")


def is_look_up(scope: Scope) -> bool:
    return bool(scope["method"] == "GET" and scope["path"].startswith(_LOOK_UP))


async def look_up(scope: Scope, receive: Receive, send: Send) -> None:
    """Call `read_policy` directly: FastAPI's routing and injection would cost more than it does."""
    scope["route"], scope["path_params"] = _ROUTE, {"customer": scope["path"].removeprefix(_LOOK_UP)}
    response = await read_policy(Request(scope))
    await response(scope, receive, send)


# ":path" because CRM identifiers may contain slashes.
@router.get("/{customer:path}", response_model=PolicyReply, openapi_extra={"parameters": _PARAMETERS})
async def read_policy(request: Request) -> Response:
    """This period's recommendation from every live engine that knows the customer."""
    service: Service = request.app.state.service
    customer, asked = composed(request.path_params["customer"]), _options(request.scope["query_string"])
    market, scenario = asked.market, asked.scenario
    [answer] = await service.policies.decide(
        market, [PolicyQuery(customer, asked.state, asked.segment)], scenario
    )
    if answer is None:
        where = (
            f"The scenario {scenario!r} does not know"
            if scenario
            else f"Nothing live in market {market!r} knows"
        )
        raise NotFoundError(
            f"{where} the customer {customer!r}. "
            "Check the id and what is published, or give `segment` and `state`."
        )
    return _json(answer)


[_ROUTE] = router.routes


async def _refuse_large_batch(request: Request, service: ServiceDep) -> None:
    """A dependency, so that it runs before every item has been validated."""
    body = await request.json() if await request.body() else None
    customers = body.get("customers") if isinstance(body, dict) else None
    if isinstance(customers, list) and len(customers) > (limit := service.settings.max_batch):
        raise TooLargeError(f"A batch may hold {limit:,} customers. Split it, or download the decisions.")


@router.post(
    "", response_model=BatchReply, dependencies=[Depends(refuse_unknown_query), Depends(_refuse_large_batch)]
)
async def read_policies(body: BatchRequest, service: ServiceDep) -> Response:
    """Many customers at once."""
    queries = [PolicyQuery(asked.customer, asked.state, asked.segment) for asked in body.customers]
    answers = await service.policies.decide(body.market, queries, body.scenario)
    unknown = [query.customer for query, answer in zip(queries, answers, strict=True) if answer is None]
    return _json({"policies": [answer for answer in answers if answer], "unknown": unknown})
