"""The job that erases a customer. It runs alone, so no other job can write the customer back."""

import time
from functools import partial
from typing import Any

from app.config.settings import MIB
from app.engines.contract import Json
from app.store import bundles, erasure, records, remnants, tables
from app.vocabulary.errors import ConflictError
from workers.runtime.context import Context
from workers.workflow.fit_and_solve import Commit

# Fields of parameters and settings that list customers by id alone.
ID_LISTS = frozenset({"customers", "do_not_contact"})

REBUILT_UP_TO_BYTES = 256 * MIB
_SECONDS_BETWEEN_FLUSHES = 0.5


def run_erase(context: Context) -> Commit:
    with context.database.read() as connection:
        request = records.get(connection, tables.erasures, context.job["subject"])

    def note(**values: Any) -> None:
        with context.database.write() as connection:
            records.update(connection, tables.erasures, request["id"], **values)

    # An attempt that died in the last wait has left no id, and nothing to erase.
    if (customer := request["customer"]) is not None:
        # Tables that are joined keep e-mail addresses in lower case.
        spellings = {customer, customer.lower()} if "@" in customer else {customer}
        removed = (request["rows_removed"] or 0) + sum(_erase(context, spelling) for spelling in spellings)
        note(rows_removed=removed)
        if context.database.is_sqlite:
            _remove_remnants(context, spellings)
        note(customer=None)
    _flush(context)
    return lambda _: None


def _flush(context: Context) -> None:
    while not context.database.flush_log():
        context.progress(0.95, "waiting for a reader of the database to finish")
        time.sleep(_SECONDS_BETWEEN_FLUSHES)


def _remove_remnants(context: Context, spellings: set[str]) -> None:
    _flush(context)
    path = context.database.path
    if not any(remnants.found(path, spelling) for spelling in spellings):
        return
    if path.stat().st_size > REBUILT_UP_TO_BYTES:
        raise ConflictError(
            "The customer's rows are gone, but the id is still in unused space of the SQLite file, which is "
            "too large to rebuild without holding up writers. Run `outlay compact` to remove it."
        )
    context.database.rebuild()


def _erase(context: Context, customer: str) -> int:
    database = context.database
    with database.write() as connection:
        removed = erasure.erase_policies(connection, customer)
    bundles.sweep(database)
    # Until a pass finds nothing, because an append may copy a panel that this pass has yet to reach.
    while rows := erasure.erase_rows(
        database, customer, lambda done: context.progress(0.9 * done, "erasing")
    ):
        removed += rows
    erasure.rewrite_documents(database, tables.models.c.parameters, partial(_parameters_without, customer))
    erasure.rewrite_documents(database, tables.scenarios.c.settings, partial(without_customer, customer))
    for column in (
        tables.panels.c.warnings,
        tables.jobs.c.error,
        tables.replies.c.body,
        tables.webhooks.c.data,
    ):
        erasure.rewrite_documents(database, column, partial(without_mention, customer))
    return removed


def _parameters_without(customer: str, parameters: Json) -> Json | None:
    """With its last customer gone, a supplied model is no model."""
    rest = without_customer(customer, parameters)
    return None if rest.get("customers") == [] and rest != parameters else rest


def without_customer(customer: str, document: Any, field: str = "") -> Any:
    if isinstance(document, dict):
        return {name: without_customer(customer, value, name) for name, value in document.items()}
    if not isinstance(document, list):
        return document
    return [
        without_customer(customer, item)
        for item in document
        if not (
            item.get("customer") == customer
            if isinstance(item, dict)
            else field in ID_LISTS and item == customer
        )
    ]


def without_mention(customer: str, messages: Any) -> Any:
    """Messages quote the ids that they name."""
    if isinstance(messages, list):
        return [without_mention(customer, message) for message in messages]
    if isinstance(messages, dict):
        return {name: without_mention(customer, value) for name, value in messages.items()}
    if not isinstance(messages, str):
        return messages
    for quoted in (repr(customer), f"`{customer}`", f'"{customer}"'):
        messages = messages.replace(quoted, "(erased)")
    return messages
