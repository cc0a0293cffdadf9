"""Numbers as people write them. A cell is read under both decimal marks; the column then decides."""

import polars as pl

from app.panels.options import DecimalMark

MISSING = (
    *("", "na", "n/a", "n.a.", "n.a", "n/d", "#n/a", "#na", "<na>", "nan", "-nan", "null", "(null)", "\\n"),
    *("none", "nil", "missing", "unknown", "(blank)", ".", "..", "?", "#nv", "#n/d", "k.a."),
)

_CODES = (
    "usd|eur|gbp|chf|jpy|cny|rmb|cad|aud|nzd|sek|nok|dkk|pln|czk|huf|ron|inr|brl|mxn|zar|sgd|hkd|krw|try|rub"
)
_CURRENCY = rf"(?:(?:us|[acrs]|ca|au|nz|hk|mx|nt)?\p{{Sc}}|{_CODES}|kr\.?|zł|kč|s?fr\.?|ft|rs\.?|円|元)"
_BODY = r"[0-9.,' ]*[0-9][.,]?(?:e[+-]?[0-9]{1,3})? ?%?"
_SIGNED = rf"^(?:[+-]? ?{_BODY}|\( ?{_BODY} ?\)|{_BODY} ?-)$"
_NO_CENTS = r"([0-9])[.,]-{1,2}$"  # 12,- is twelve.
_SIGNS = {"\u2212": "-", "\u2012": "-", "\u2013": "-", "\u2014": "-", "\u2010": "-", "\u2019": "'"}


def read_numbers(text: pl.Series) -> pl.DataFrame:
    """For each cell: its value with a decimal `point` and with a decimal `comma`, null where it has none;
    whether it says that it is `missing`; and its `currency`."""
    cell, bare, digits = pl.col("cell"), pl.col("bare"), pl.col("digits")
    plain = pl.col("text").str.normalize("NFKC").str.replace_many(_SIGNS).str.to_lowercase()
    sound = bare.str.contains(_SIGNED) & ~cell.str.contains(rf"[0-9][.,]? ?{_CURRENCY} ?[.,]?[0-9]")
    return (
        pl.LazyFrame({"text": text})
        .select(
            cell=plain.str.replace_all(r"[\p{Cf}\x00]", "").str.strip_chars().str.replace_all(r"\s+", " ")
        )
        .with_columns(bare=cell.str.replace(rf" ?{_CURRENCY} ?", "").str.replace(_NO_CENTS, "$1"))
        .with_columns(digits=pl.when(sound).then(bare.str.strip_chars("()+-% ")))
        .with_columns(
            sign=pl.when(bare.str.contains(r"^[-(]|-$")).then(-1.0).otherwise(1.0),
            dash=bare.str.contains(r"^-{1,3}$"),
        )
        .select(
            point=_value(digits, "point"),
            comma=_value(digits, "comma"),
            missing=cell.is_in(MISSING).fill_null(True),
            currency=pl.when(sound).then(cell.str.extract(f"({_CURRENCY})")),
        )
        .collect()
    )


def _value(digits: pl.Expr, decimal: DecimalMark) -> pl.Expr:
    mark, group = (r"\.", ",") if decimal == "point" else (",", r"\.")
    thousands = rf"[1-9][0-9]{{0,2}}(?:(?:{group}[0-9]{{3}})+|(?:[ '][0-9]{{3}})+)"
    lakhs = r"|[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3}" if decimal == "point" else ""
    pattern = rf"^(?:[0-9]*(?:{mark}[0-9]*)?(?:e[+-]?[0-9]+)?|(?:{thousands}{lakhs})(?:{mark}[0-9]*)?)$"
    plain = digits.str.replace_all(rf"[ ']|{group}", "").str.replace(",", ".", literal=True)
    # Moving the point in the text keeps 12.3% equal to 0.123; a division would not.
    scaled = pl.when(pl.col("bare").str.contains("%", literal=True)).then(plain + "e-2").otherwise(plain)
    value = pl.when(digits.str.contains(pattern)).then(scaled.cast(pl.Float64, strict=False) * pl.col("sign"))
    return pl.when("dash").then(0.0).otherwise(value)
