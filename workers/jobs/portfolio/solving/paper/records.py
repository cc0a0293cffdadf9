"""A solved scenario's tables, and the records that `/policy` reads."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass
from functools import partial

import numpy as np
import polars as pl
from scipy.special import expit, logit

from app.engines.contract import Json
from app.engines.portfolio.policy import DEPARTED, HEADER, NOT_CONTACTED, Direct
from app.engines.portfolio.scenario import PortfolioScenarioResult
from workers.jobs.portfolio.practice import usual_of
from workers.jobs.portfolio.solving.paper.setup import Setup
from workers.jobs.portfolio.solving.record_layout import HEADER_FIELDS, MAX_SEGMENTS
from workers.solvers.numerics.arrays import Floats, Ints
from workers.solvers.numerics.threads import blocks, map_threads
from workers.solvers.portfolio.curves import LOG, response_to
from workers.solvers.portfolio.paper.planning.decisions import Decisions
from workers.solvers.portfolio.paper.planning.packing import shown_nodes
from workers.solvers.portfolio.paper.planning.problem import PEOPLE_IN_CACHE, PERSON, People, make_people

_BATCH_BYTES = 8 * 2**20


@dataclass(frozen=True)
class Averages:
    """The average customer of each of the largest segments, largest first."""

    places: Ints
    names: list[str]
    people: People


def average_customers(setup: Setup) -> Averages:
    people, group = setup.problem.people, setup.group
    sizes = np.bincount(group)
    places = np.argsort(-sizes, kind="stable")[:MAX_SEGMENTS]

    def mean(values: Floats) -> Floats:
        return (np.bincount(group, values) / sizes)[places]

    average = make_people(len(places), **{name: mean(people[name]) for name in PERSON.names or ()})
    average["least"], average["most"] = setup.segment_limits[places].T
    if setup.problem.rules.churns:
        # The mean of the log-odds would follow the few who never leave.
        chance = mean(expit(people["churn_intercept"] + people["churn_state"] * people["state"]))
        average["churn_intercept"] = (
            logit(chance.clip(1e-26, 1 - 1e-12)) - average["churn_state"] * average["state"]
        )
    average["reach"] = 3 * np.sqrt(np.maximum(mean(people["state"] ** 2) - average["state"] ** 2, 0))
    return Averages(places, [setup.segments[place] for place in places], average)


def encode(people: People, decisions: Decisions, states: int) -> Iterator[tuple[slice, pl.Series]]:
    lengths = decisions.counts.sum(1, dtype=np.int64)
    starts, widest = np.append(0, np.cumsum(lengths)), int(lengths.max())
    layout = np.dtype([*HEADER_FIELDS, ("entries", "<f4", (widest,))])
    for rows in blocks(len(people), _BATCH_BYTES // layout.itemsize):
        low, step = decisions.grids[rows].T
        decided = (people["state"][rows], decisions.efforts[rows], decisions.values[rows])
        limits = (people["least"][rows], people["most"][rows])
        padded = np.zeros(len(low), layout)
        padded["numbers"] = np.stack([*decided, low, low + step * (states - 1), *limits], axis=1)
        padded["counts"] = decisions.counts[rows]
        used = np.arange(widest) < lengths[rows, None]
        padded["entries"][used] = decisions.entries[starts[rows.start] : starts[rows.stop]]
        cells = pl.Series("record", padded.view(np.uint8).reshape(len(low), -1))
        sizes = pl.Series(HEADER.size + decisions.entries.itemsize * lengths[rows])
        yield rows, pl.select(pl.lit(cells).arr.to_list().cast(pl.Binary).bin.head(pl.lit(sizes))).to_series()


def policies(setup: Setup, decisions: Decisions) -> Iterator[pl.DataFrame]:
    customers = setup.model.customers.customer
    for rows, records in encode(setup.problem.people, decisions, setup.problem.rules.states):
        yield pl.DataFrame({"customer": customers[rows], "record": records})
    for others, record in ((setup.model.departed, DEPARTED), (setup.strangers, NOT_CONTACTED)):
        if len(others):
            yield others.to_frame("customer").with_columns(record=pl.lit(record))


def serving(setup: Setup, result: PortfolioScenarioResult, averages: Averages, decided: Decisions) -> Json:
    batches = encode(averages.people, decided, setup.problem.rules.states)
    records = [record.hex() for _, batch in batches for record in batch]
    effort = setup.settings.effort
    channel = Direct(
        name=setup.direct,
        share=effort.max_share_of_state,
        menu=setup.problem.menu.tolist(),
        cost_scale=effort.cost.scale,
        cost_power=effort.cost.power,
        seen=setup.amounts_seen,
    )
    return {
        "mass": result.mass,
        "price": result.price,
        "media": {} if result.mass is None else {setup.medium: result.mass},
        "channels": [asdict(channel)],
        "budget": setup.settings.budget,
        "spend": result.spend,
        "rationed": result.shadow_price > 0,
        "segments": list(zip(averages.names, records, strict=True)),
    }


def binding_limits(setup: Setup, efforts: Floats) -> pl.Series:
    """What holds each customer's effort, or null."""
    people = setup.problem.people
    ceiling = setup.problem.effort_ceiling(people["state"][:, None])[:, 0]
    at_limit = [
        setup.not_contacted,
        efforts >= people["most"],
        efforts >= ceiling,
        efforts <= people["least"],
    ]
    names = pl.Series("limit", ["do_not_contact", "max", "share", "min", None])
    return names.gather(np.select(at_limit, range(len(at_limit)), len(at_limit)))


def common_controls(setup: Setup, decisions: Decisions) -> dict[str, float | None]:
    return {
        "mass": decisions.mass if setup.has_mass else None,
        "price": decisions.price if setup.settings.price else None,
    }


def customer_tables(setup: Setup, decisions: Decisions, limits: pl.Series) -> dict[str, pl.DataFrame]:
    customers = setup.model.customers.customer
    return {
        "decisions": _decisions_table(setup, decisions, limits),
        "customer_functions": functions_table(customers, setup, setup.problem.people, decisions),
    }


def _decisions_table(setup: Setup, decisions: Decisions, limits: pl.Series) -> pl.DataFrame:
    common = common_controls(setup, decisions)
    customers, departed = setup.model.customers, setup.model.departed
    planned = pl.DataFrame(
        {
            "customer": customers.customer,
            "segment": pl.Series(setup.segments).gather(setup.group),
            "state": customers.state,
            "effort": decisions.efforts,
            "value": decisions.values,
            "limit": limits,
        }
    )
    gone = departed.to_frame("customer").with_columns(
        state=0.0, effort=0.0, value=0.0, limit=pl.lit("departed")
    )
    shared = {name: pl.lit(level, pl.Float64) for name, level in common.items() if level is not None}
    table = pl.concat([planned.with_columns(**_added(setup, decisions)), gone], how="diagonal")
    named = {name: pl.col(lever) for lever, name in setup.model.facts.names.items() if lever != name}
    return table.with_columns(pl.col(pl.Float64).fill_null(0), **shared).with_columns(**named)


def _added(setup: Setup, decisions: Decisions) -> dict[str, Floats]:
    """The sales that effort causes in all, by the equation without its floor or churn."""
    if setup.replay is None or setup.usual is None:
        return {}
    people, rules = setup.problem.people, setup.problem.rules
    per_push = (people["effort"] + people["effort_by_state"] * people["state"]) / (1 - rules.persistence)
    start = response_to(rules.effort, people["least"] * (rules.effort.shape == LOG))
    usual = np.nan_to_num(usual_of(setup.replay, partial(response_to, rules.effort)) - start, neginf=0)
    return {
        "usual": setup.usual,
        "added_sales": per_push * (response_to(rules.effort, decisions.efforts) - start),
        "added_sales_now": 0 * per_push,
        "usual_added_sales": per_push * usual,
        "usual_added_sales_now": 0 * per_push,
    }


def functions_table(names: pl.Series, setup: Setup, people: People, decisions: Decisions) -> pl.DataFrame:
    """The reduced policy and value functions, a row for each name and state."""
    points = decisions.functions.shape[2]
    nodes = shown_nodes(setup.problem.rules.states, points)

    def piece(rows: slice) -> pl.DataFrame:
        (efforts, values), grids = decisions.functions[:, rows], decisions.grids[rows]
        states = grids[:, :1] + grids[:, 1:] * nodes
        ceiling = setup.problem.with_people(people[rows]).effort_ceiling(states)
        steady = np.minimum(decisions.efforts[rows, None], ceiling)
        columns = {
            "state": states,
            "effort": np.where(decisions.counts[rows, :1] > 0, efforts, steady),
            "value": values + decisions.values[rows, None],
        }
        labels = names[rows].gather(np.arange(len(grids), dtype=np.uint32).repeat(points))
        return labels.to_frame().with_columns(
            pl.Series(name, table.ravel()) for name, table in columns.items()
        )

    return pl.concat(map_threads(piece, blocks(len(names), 4 * PEOPLE_IN_CACHE)))
