"""A learned plan's tables, and the records that `/policy` reads."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass

import numpy as np
import polars as pl

from app.engines.contract import Json
from app.engines.portfolio.policy import NOT_CONTACTED, Direct
from app.engines.portfolio.reasons import Why
from app.engines.portfolio.scenario import PortfolioScenarioResult
from workers.jobs.policies import policy_batches
from workers.jobs.portfolio.solving.learned.outlook import Outlook
from workers.jobs.portfolio.solving.learned.setup import Setup
from workers.jobs.portfolio.solving.record_layout import HEADER_FIELDS, MAX_SEGMENTS
from workers.solvers.numerics.arrays import Floats, Ints
from workers.solvers.portfolio.learned.books import Singles
from workers.solvers.portfolio.learned.planning.plan import Plan

_SEGMENT_STATES, _LOOKED_AT = 17, 5_000
_LIMITS = {
    Why.MIN: "min",
    Why.MAX: "max",
    Why.SHARE: "share",
    Why.DO_NOT_CONTACT: "do_not_contact",
    Why.HELD: "held",
}
_ADDED = ("added_sales", "added_sales_now", "usual_added_sales", "usual_added_sales_now")


@dataclass(frozen=True)
class SegmentFunctions:
    """For each of the largest segments, the mean effort and value of its customers by their latest sales."""

    places: Ints
    states: Floats
    """(states, segments); so are `values`."""
    efforts: Floats
    """(channels, states, segments)"""
    values: Floats

    def table(self, setup: Setup) -> pl.DataFrame:
        names = pl.Series("segment", setup.segments).gather(self.places)
        return functions_table(names, self.states, self.efforts.sum(axis=0), self.values)


def segment_functions(setup: Setup, plan: Plan, outlook: Outlook) -> SegmentFunctions:
    sizes, order = np.bincount(setup.group), np.argsort(setup.group, kind="stable")
    places, ends = np.argsort(-sizes, kind="stable")[:MAX_SEGMENTS], np.cumsum(sizes)
    found = []
    for place in places:
        rows = order[ends[place] - sizes[place] : ends[place] : 1 + sizes[place] // _LOOKED_AT]
        own = setup.states[rows]
        low, high = np.quantile(own, [0, 0.995])
        states = np.linspace(low, max(high, low + plan.problem.model.unit), _SEGMENT_STATES)
        width = (states[1] - states[0]) * (0.25 + np.arange(_SEGMENT_STATES) / 8)
        near = 1 / (1 + ((own - states[:, None]) / width[:, None]) ** 2) ** 3
        allowed = near * (1e-9 + ~np.array([each.barred[rows] for each in setup.direct]))[:, None]
        efforts = (allowed * plan.now.amounts[:, None, rows]).sum(axis=2) / allowed.sum(axis=2)
        found.append([states, near @ outlook.values[rows] / near.sum(axis=1), *efforts])
    states, values, *efforts = np.moveaxis(np.array(found), 0, -1)
    return SegmentFunctions(places, states, np.array(efforts), values)


def functions_table(
    names: pl.Series, states: Floats, efforts: Floats | Singles, values: Floats
) -> pl.DataFrame:
    """Each is (states, names)."""
    labels = names.gather(np.repeat(np.arange(len(names)), len(states))).to_frame()
    columns = {"state": states, "effort": efforts, "value": values}
    return labels.with_columns(
        pl.Series(name, table.T.ravel(), pl.Float64) for name, table in columns.items()
    )


def decisions_table(setup: Setup, plan: Plan, outlook: Outlook, mass: float | None) -> pl.DataFrame:
    amounts, stored = plan.now.amounts, setup.stored
    limit = outlook.whys[np.argmax(amounts, axis=0), np.arange(amounts.shape[1])]
    table = pl.DataFrame(
        {
            "customer": stored.customers["customer"],
            "segment": pl.Series(setup.segments).gather(setup.group),
            "state": setup.states,
            "effort": amounts.sum(axis=0),
            "value": outlook.values,
            "limit": pl.Series([_LIMITS.get(why) for why in Why]).gather(limit),
        }
    )
    shared = dict(zip(stored.mass, plan.schedule.mass[:, 0].tolist(), strict=True))
    return table.with_columns(
        **{name: pl.lit(level) for name, level in ({} if mass is None else {"mass": mass, **shared}).items()},
        **{name: row for name, row in zip(stored.direct, amounts, strict=True) if name != "effort"},
        **(
            {"effort_own": amounts[stored.direct.index("effort")]}
            if len(amounts) > 1 and "effort" in stored.direct
            else {}
        ),
        expected_sales=stored.standing.expected.astype(np.float64) * stored.model.unit * plan.index[0],
        usual=np.sum([each.usual for each in setup.direct], axis=0),
        **dict(zip(_ADDED, outlook.added.sum(axis=0), strict=True)),
    )


def _encode(
    numbers: list[list[Floats]],
    efforts: Floats | Singles,
    values: Floats | Singles,
    grounds: Sequence[object],
) -> list[bytes]:
    """`numbers` are each channel's seven of the header, and `grounds` the columns of what follows the
    pieces."""
    channels, states, count = efforts.shape
    layout: list[tuple[str, object, tuple[int, ...]]] = []
    columns: list[object] = []
    for place in range(channels):
        tables = np.vstack([efforts[place], values]) if place == 0 else efforts[place]
        layout += [(f"{name}{place}", kind, (size,)) for name, kind, size in HEADER_FIELDS]
        layout.append((f"tables{place}", "<f4", (len(tables),)))
        columns += [np.transpose(numbers[place]), (states, len(tables) - states), tables.T]
    kinds = ["<f4", "<f4", *(["<f4", "<f4", "u1"] * channels)]
    layout += [(f"grounds{place}", kind, ()) for place, kind in enumerate(kinds[: len(grounds)])]
    records = np.empty(count, np.dtype(layout))
    for (name, *_), column in zip(layout, [*columns, *grounds], strict=True):
        records[name] = column
    encoded: list[bytes] = records.view(f"V{records.itemsize}").tolist()
    return encoded


def policies(setup: Setup, plan: Plan, outlook: Outlook) -> Iterator[pl.DataFrame]:
    stored = setup.stored

    def encode(rows: slice) -> list[bytes]:
        numbers = [
            [
                setup.states[rows],
                amounts[rows],
                outlook.values[rows],
                *outlook.span[:, rows],
                *each.limits[:, rows],
            ]
            for each, amounts in zip(setup.direct, plan.now.amounts, strict=True)
        ]
        grounds = [
            stored.standing.expected[rows] * stored.model.unit * plan.index[0],
            stored.standing.idle[rows],
        ]
        for place, each in enumerate(setup.direct):
            grounds += [each.usual[rows], outlook.added[place, 0, rows], outlook.whys[place, rows]]
        return _encode(numbers, outlook.efforts[..., rows], outlook.more_value[:, rows], grounds)

    yield from policy_batches(stored.customers["customer"], encode)
    if len(setup.strangers):
        yield setup.strangers.to_frame("customer").with_columns(record=pl.lit(NOT_CONTACTED))


def serving(setup: Setup, plan: Plan, result: PortfolioScenarioResult, functions: SegmentFunctions) -> Json:
    states, values, channels = functions.states, functions.values, []
    # No state is the stored one, so that every answer is read from the tables.
    numbers = [
        [
            states[0] * np.nan,
            efforts[0],
            values[0],
            states[0],
            states[-1],
            *each.segment_limits[functions.places].T,
        ]
        for each, efforts in zip(setup.direct, functions.efforts, strict=True)
    ]
    records = _encode(numbers, functions.efforts, values - values[0], [])
    for each, sizes in zip(setup.direct, setup.stored.model.support.sizes, strict=True):
        channel = each.channel
        seen = sizes if len(sizes) else np.unique(channel.response.amounts.quantiles[[4, 20, 32, 39]])
        seen = seen if each.usual.any() or channel.response.effects.any() else seen[:0]
        share = each.terms.max_share_of_state
        channels.append(
            Direct(
                each.name, share, channel.menu.tolist(), channel.cost.scale, channel.cost.power, seen.tolist()
            )
        )
    return {
        "mass": result.mass,
        "price": None,
        "media": dict(zip(setup.stored.mass, plan.schedule.mass[:, 0].tolist(), strict=True)),
        "channels": [asdict(channel) for channel in channels],
        "budget": setup.settings.budget,
        "spend": result.spend,
        "rationed": result.shadow_price > 0,
        "segments": [
            (setup.segments[place], record.hex())
            for place, record in zip(functions.places, records, strict=True)
        ],
    }
