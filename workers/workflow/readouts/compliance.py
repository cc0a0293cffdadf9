"""Whether the effort in the panel is what each group was assigned."""

import numpy as np
import polars as pl

from app.engines.contract import Json, PolicyQuery
from app.experiments.assignments import Plan
from workers.jobs.checks import Verdict
from workers.solvers.numerics.arrays import Floats
from workers.workflow.readouts.trial import Trial

_SAMPLED_ANSWERS = 20_000
_LEAST_SAMPLE = 1_000
_NEAR = 0.1
_STRAYS_ALLOWED = 0.1
_CONTACTS_ALLOWED = 0.02
_AS_ASSIGNED = "The figures compare the groups as assigned, so they show what happened, and not what "


def compliance(trial: Trial, channels: list[str], cost: Floats) -> Verdict | None:
    """`cost` is that of each row of the panel."""
    is_portfolio = any(plan.channels for plan in trial.plans.values())
    if not channels:
        message = (
            "The panel has no effort, so profit is the margin on sales, with nothing taken off for spend."
        )
        return ("warn", message) if is_portfolio or not trial.publications else None
    contacted = np.bincount(trial.group, trial.ledger.total(cost) > 0) / trial.sizes
    if not trial.publications:
        return _of_arms(trial, contacted)
    if not is_portfolio:
        return None
    if trial.publications[-1]["holdout_gets"] == "nothing" and contacted[0] > _CONTACTS_ALLOWED:
        return "warn", (
            f"{contacted[0]:.0%} of the control group got effort, though it was to get none. {_AS_ASSIGNED}"
            "the plan gains over silence. If that was meant, publish with `holdout_gets: current_practice`."
        )
    if not trial.spells:
        return None
    if (strays := _strays(trial, channels)) > _STRAYS_ALLOWED:
        return "warn", (
            f"Effort did not follow the plan in {strays:.0%} of the cases where some was planned or spent. "
            f"{_AS_ASSIGNED}the plan would earn if it were followed. Compare the market's assignments with "
            "what was sent."
        )
    return (
        "pass",
        f"Effort followed the plan in {1 - strays:.0%} of the cases where some was planned or spent.",
    )


def _of_arms(trial: Trial, contacted: Floats) -> Verdict | None:
    faults = []
    if trial.switched:
        faults.append(f"{trial.switched:,} customers changed group during the test, and stay in their first")
    if contacted[0] < 0.5 < contacted.max():
        if contacted[0] > _CONTACTS_ALLOWED:
            faults.append(f"{contacted[0]:.0%} of the control group got effort too")
    elif 0 < contacted[0] < 1 - _STRAYS_ALLOWED and contacted[0] > contacted[1:].max() / 2:
        faults.append(
            f"{contacted[0]:.0%} of the control group got effort, which is right only if that is usual"
        )
    if contacted[0] < 0.5:
        shares = zip(trial.names[1:], contacted[1:], strict=True)
        faults += [
            f"only {share:.0%} of {name!r} got any effort"
            for name, share in shares
            if 0 < share < 1 - _STRAYS_ALLOWED
        ]
    if faults:
        said = "; ".join(faults[:4])
        return "warn", f"{said[0].upper()}{said[1:]}. {_AS_ASSIGNED}a treatment does to those who get it."
    return ("pass", "Effort went to the groups as they were assigned.") if contacted.any() else None


def _strays(trial: Trial, channels: list[str]) -> float:
    """On a sample of the treated group, against the very answers that `/policy` gave."""
    ledger, first = trial.ledger, int(trial.sizes[0])
    spells = {period: spell for period, spell in trial.spells.items() if period in ledger.periods}
    size = min(max(_SAMPLED_ANSWERS // max(len(spells), 1), _LEAST_SAMPLE), ledger.size - first)
    members = first + np.sort(np.random.default_rng(0).choice(ledger.size - first, size, replace=False))
    names, sampled = trial.customers.gather(members).to_list(), np.zeros(ledger.size, np.bool_)
    sampled[members] = True
    rows = ledger.rows[sampled[ledger.member[ledger.rows]]]
    spent = ledger.book.frame[rows].select(pl.col(channels).fill_null(0)).to_numpy()
    stored: dict[str, dict[str, bytes]] = {}
    active = strayed = 0
    for period, spell in spells.items():
        plan, own = trial.plans[spell.publication["scenario"]], ledger.book.period[rows] == period
        assigner = plan.assigner(spell.publication, spell.draw)
        if plan.is_pruned and not assigner.explorer:
            decided = _decided(plan, names)
            parts = [decided.get(name) or assigner.answer(name, None, PolicyQuery(name)) for name in names]
        else:
            if plan.id not in stored:
                stored[plan.id] = plan.records(names)
            parts = [assigner.answer(name, stored[plan.id].get(name), PolicyQuery(name)) for name in names]
        sent = np.zeros((size, len(channels)))
        sent[np.searchsorted(members, ledger.member[rows[own]])] = spent[own]
        sent = sent[[part is not None for part in parts]]
        if set(channels) == set(plan.channels):
            told = np.array(
                [[part["channels"][name] for name in channels] for part in parts if part]
            ).reshape(sent.shape)
        else:
            told, sent = (
                np.array([part["effort"] for part in parts if part])[:, None],
                sent.sum(axis=1, keepdims=True),
            )
        # Amounts are rounded on their way to the customer and back.
        slack = _NEAR * np.maximum(told, told.sum(axis=0) / np.maximum((told > 0).sum(axis=0), 1))
        active += int(((told > 0) | (sent > 0)).any(axis=1).sum())
        strayed += int((np.abs(sent - told) > slack).any(axis=1).sum())
    return strayed / max(active, 1)


def _decided(plan: Plan, names: list[str]) -> dict[str, Json]:
    """The amounts that a plan without draws told these customers, as in `/policy`."""
    pieces = plan.decisions(list(dict.fromkeys(["customer", "effort", *plan.channels])))
    rows = pl.concat(piece.filter(pl.col("customer").is_in(names)) for piece in pieces)
    return {
        row["customer"]: {
            "effort": row["effort"],
            "channels": {name: row.get(name, row["effort"]) for name in plan.channels},
        }
        for row in rows.to_dicts()
    }
