"""Answer `/policy`: look up each live scenario's record of a customer and let its engine decide."""

import asyncio
from collections.abc import Sequence
from typing import Any

from app.engines import engines
from app.engines.contract import Json, Policy, PolicyQuery
from app.errors import ConflictError
from app.holdout import is_held_out
from app.store import bundles, publications, records, tables
from app.store.database import Database
from app.store.policies import Source, policy_reader

_SCENARIOS_CACHED = 256
_ANSWERS_BETWEEN_YIELDS = 500


def serving_engines() -> dict[str, Policy]:
    return {name: engine.policy for name, engine in engines().items() if engine.policy}


class Policies:
    def __init__(self, database: Database) -> None:
        self._database = database
        self._reader = policy_reader(database)
        self._engines = serving_engines()
        self._no_parts: Json = dict.fromkeys(self._engines)
        self._prepared: dict[int, Any] = {}

    async def decide(
        self, market: str, queries: Sequence[PolicyQuery], preview: str | None = None
    ) -> list[Json | None]:
        """One answer per query; None where no scenario knows the customer."""
        customers = [query.customer for query in queries]
        found = await self._reader.find(preview or market, customers, preview=bool(preview))
        if preview and not found:
            await asyncio.to_thread(self._require_solved, preview)
        answers: list[Json | None] = [None] * len(queries)
        for source, stored in found.items():
            if not (policy := self._engines.get(source.engine)):
                continue
            shared = await self._shared(policy, source.bundle)
            for position, query in enumerate(queries):
                if (part := policy.decide(stored.get(query.customer), shared, query)) is not None:
                    answer = answers[position] or {
                        "customer": query.customer,
                        "market": market,
                        **self._no_parts,
                    }
                    answer[source.engine] = _labelled(part, policy, source, query.customer)
                    answers[position] = answer
                if position and position % _ANSWERS_BETWEEN_YIELDS == 0:
                    await asyncio.sleep(0)
        return answers

    async def close(self) -> None:
        await self._reader.close()

    async def _shared(self, policy: Policy, bundle: int) -> Any:
        if bundle not in self._prepared:
            prepared = await asyncio.to_thread(self._prepare, policy, bundle)
            if len(self._prepared) >= _SCENARIOS_CACHED:
                del self._prepared[next(iter(self._prepared))]
            self._prepared[bundle] = prepared
        return self._prepared[bundle]

    def _prepare(self, policy: Policy, bundle: int) -> Any:
        with self._database.read() as connection:
            return policy.prepare(bundles.read_data(connection, bundle))

    def _require_solved(self, scenario_id: str) -> None:
        with self._database.read() as connection:
            publications.require_result(records.get(connection, tables.scenarios, scenario_id, brief=True))
        raise ConflictError(f"{scenario_id} was still being solved. Ask again.")


def _labelled(part: Json, policy: Policy, source: Source, customer: str) -> Json:
    held_out = is_held_out(customer, source.holdout, source.holdout_seed)
    if held_out:
        part = {name: policy.withheld.get(name, value) for name, value in part.items()}
    return {"scenario": source.scenario, "holdout": held_out, **part}
