"""One currency for a log: the only one that it has, or the one that `rates` converts to."""

import math
import re
from collections.abc import Sequence

import polars as pl

from app.panels.faults import listed, quoted
from app.panels.logs.sieve import Sieve
from app.vocabulary.errors import InvalidInputError

_IN_HEADER = re.compile(r"[(\[]([A-Z]{3})[)\]]")
_NOT_CURRENCIES = ("UTC", "VAT", "NET", "TAX", "GST", "ALL", "SUM")
_LARGEST_RATE = 1e9


def parse_rates(texts: Sequence[str]) -> dict[str, float]:
    rates: dict[str, float] = {}
    for text in texts:
        code, _, number = (part.strip().upper() for part in text.partition(":"))
        try:
            rate = float(number)
        except ValueError:
            rate = math.nan
        if not code or not 0 < rate < _LARGEST_RATE or rates.setdefault(code, rate) != rate:
            raise InvalidInputError(
                f"`rates` must give each currency one positive worth, as in `JPY:0.0067`, not {quoted(text)}."
            )
    return rates


def convert(sieve: Sieve, amounts: Sequence[str], texts: Sequence[str], remedy: str = "") -> str | None:
    """Convert the columns of `amounts` in place. Gives the currency that they are then in, if it is known."""
    rates, amounts = parse_rates(texts), [role for role in amounts if role in sieve]
    if not amounts:
        return None
    factors: pl.Series | float
    if (labels := sieve.labels("currency")) is not None:
        labels = labels.str.to_uppercase()
        paid = sieve.counts & (sieve[amounts[0]] != 0)
        found = sorted(set(labels.gather(sieve["currency"].filter(paid).unique().drop_nulls())))
        by_label = pl.Series([rates.get(label, 1.0) for label in labels], dtype=pl.Float64)
        factors = by_label.gather(sieve["currency"]).fill_null(1.0) if rates else 1.0
    else:
        found = [
            code for code in _IN_HEADER.findall(sieve.header(amounts[0])) if code not in _NOT_CURRENCIES
        ][:1]
        if rates and not found:
            raise InvalidInputError(
                "`rates` needs to know each row's currency. Name its header with `column=currency:HEADER`."
            )
        factors = rates.get(found[0], 1.0) if found else 1.0
    unconverted = [code for code in found if code not in rates]
    if len(unconverted) > 1:
        header = sieve.header("currency")
        raise InvalidInputError(
            f"Column {quoted(header)} has several currencies, which cannot be summed: {listed(unconverted)}. "
            f"Give the worth of all but one, as in `rates={unconverted[0]}:0.5`, or keep one with "
            f"`where={header}={unconverted[-1]}`.{remedy}"
        )
    if converted := [code for code in found if rates.get(code, 1) != 1]:
        for role in amounts:
            sieve[role] = (sieve[role] * factors).round(6)
        sieve.table.warnings.append(f"Amounts in {listed(converted)} were converted at the given rates.")
    kept = [code for code in found if code not in converted]
    return kept[0] if len(kept) == 1 and re.fullmatch("[A-Z]{3}", kept[0]) else None
