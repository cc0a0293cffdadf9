"""Answer `/policy`: look up each live scenario's record of a customer and let its engine decide."""

import asyncio
import time
from collections.abc import Awaitable, Sequence
from typing import TypeVar

from app.engines import engines
from app.engines.contract import Json, Policy, PolicyQuery
from app.experiments.assigning import Assigner
from app.experiments.assignments import Plan
from app.store import publications, records, tables
from app.store.database import Database
from app.store.policies import DEADLINE_SECONDS, Source, policy_reader
from app.vocabulary.errors import ConflictError, SetupError

T = TypeVar("T")

_SOURCES_CACHED = 256
_ANSWERS_BETWEEN_YIELDS = 500
_BUSY_SECONDS = 1


def serving_engines() -> dict[str, Policy]:
    return {name: engine.policy for name, engine in engines().items() if engine.policy}


async def _in_time(work: Awaitable[T]) -> T:
    """The work goes on past the deadline, so that a scenario which is slow to load is ready next time."""
    try:
        return await asyncio.wait_for(asyncio.shield(work), DEADLINE_SECONDS)
    except TimeoutError:
        raise SetupError(f"The database gave no answer in {DEADLINE_SECONDS} seconds. Ask again.") from None


class Policies:
    def __init__(self, database: Database) -> None:
        self._database = database
        self._reader = policy_reader(database)
        self._engines = serving_engines()
        self._no_parts: Json = dict.fromkeys(self._engines)
        self._assigners: dict[Source, Assigner] = {}
        self._busy_until = 0.0

    @property
    def busy(self) -> bool:
        """Whether a customer was looked up just now."""
        return time.monotonic() < self._busy_until

    async def decide(
        self, market: str, queries: Sequence[PolicyQuery], preview: str | None = None
    ) -> list[Json | None]:
        """One answer per query; None where no scenario knows the customer."""
        if queries:
            self._busy_until = time.monotonic() + _BUSY_SECONDS
        customers = [query.customer for query in queries]
        # Tables that are joined keep e-mail addresses in lower case.
        customers += [customer.lower() for customer in customers if "@" in customer]
        found = await self._reader.find(preview or market, customers, preview=bool(preview))
        if preview and not found:
            await _in_time(asyncio.to_thread(self._require_solved, preview))
        answers: list[Json | None] = [None] * len(queries)
        for source, stored in found.items():
            if source.engine not in self._engines:
                continue
            assigner = self._assigners.get(source) or await _in_time(self._new_assigner(source))
            for position, query in enumerate(queries):
                customer = query.customer
                if customer not in stored and "@" in customer and customer.lower() in stored:
                    customer = customer.lower()
                if (part := assigner.answer(customer, stored.get(customer), query)) is not None:
                    answer = answers[position] or {
                        "customer": query.customer,
                        "market": market,
                        **self._no_parts,
                    }
                    answer[source.engine] = part
                    answers[position] = answer
                if position and position % _ANSWERS_BETWEEN_YIELDS == 0:
                    await asyncio.sleep(0)
        return answers

    async def close(self) -> None:
        await self._reader.close()

    async def _new_assigner(self, source: Source) -> Assigner:
        assigner = await asyncio.to_thread(self._prepare, source)
        if len(self._assigners) >= _SOURCES_CACHED:
            del self._assigners[next(iter(self._assigners))]
        self._assigners[source] = assigner
        return assigner

    def _prepare(self, source: Source) -> Assigner:
        with self._database.read() as connection:
            publication = records.find(connection, tables.publications, seq=source.publication)
        if source.publication and not publication:
            raise ConflictError("The publication was replaced and deleted just now. Ask again.")
        plan = Plan(self._database, source.scenario, source.engine, source.bundle)
        return plan.assigner(publication, source.draw)

    def _require_solved(self, scenario_id: str) -> None:
        with self._database.read() as connection:
            scenario = records.get(connection, tables.scenarios, scenario_id, brief=True)
        publications.require_result(scenario)
        records.require_whole(scenario)
        raise ConflictError(f"{scenario_id} was still being solved. Ask again.")
