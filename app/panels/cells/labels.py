"""Ids, other text, and yes-or-no flags."""

import polars as pl

from app.panels.cells.column import Values
from app.panels.cells.dictionary import Distinct
from app.panels.cells.numbers import MISSING
from app.panels.faults import Faults, quoted
from app.panels.headers import Field
from app.panels.kinds import EmailFolding
from app.vocabulary.schema import MAX_NAME_LENGTH

LONGEST_TEXT = 32_767

YES = ("1", "true", "t", "yes", "y", "x", "wahr", "ja", "vrai", "oui", "verdadero", "si", "sí")
NO = ("0", "false", "f", "no", "n", "falsch", "nein", "faux", "non", "falso")
# `NA` and `None` are left out: they are also a region and a plan.
_NO_TEXT = ("n/a", "#n/a", "<na>", "nan", "null", "(null)", "\\n", "(blank)")
_ORDINARY = r"^[0-9A-Za-z](?:[!-~ ]*[!-~])?$"
_ROUNDED_BY_EXCEL = r"^[0-9][.,][0-9]+E\+[0-9]{2}$"
_SHEET_ERROR = r"^#(?:N/A|REF!|VALUE!|DIV/0!|NAME\?|NUM!|FORMULA .*|#+)$"
_MOST_COMPARED = 10_000
_IGNORED_IN_COMPARING = r"\s+|\.$|</?[a-z]+>|&nbsp;|\*"
# What every id matches, what some must, what to remove, and its name. Points also group real ids.
_NUMBER_FORMATS = (
    (r"^[0-9]+[.,]0$", "0", r"[.,]0$", "the ending .0 of a decimal number"),
    (r"^(?:0|[1-9][0-9]{0,2}(?:,[0-9]{3})*)$", ",", ",", "thousands separators"),
    (r"^(?:0|[1-9][0-9]{0,2}(?:[\xa0\u202f][0-9]{3})*)$", r"\s", " ", "thousands separators"),
    (r"^(?:0|[1-9][0-9]{0,2}(?:\.[0-9]{3})*)$", r"\.", None, "points like thousands separators"),
)


def cleaned(texts: pl.Series, from_spreadsheet: bool) -> pl.Series:
    """Text without the differences that nobody can see; null if nothing is left."""
    odd = (~texts.str.contains(_ORDINARY)).arg_true()
    if odd.is_empty():
        return texts
    text = texts.gather(odd).str.normalize("NFC").str.replace_all("[\xa0\u202f\u2007]", " ")
    text = text.str.replace_all("[\x00\ufeff\u200b]", "").str.strip_chars()
    if from_spreadsheet:
        # The two ways to keep a spreadsheet from computing a cell: ="007" and '=x.
        text = text.str.replace(r'^="([^"]*)"$', "$1").str.replace(r"^'('*[=+\-@])", "$1")
    return texts.clone().scatter(odd, text.replace("", None))


def read_labels(
    field: Field, cells: Distinct, rows: pl.Series, faults: Faults, from_spreadsheet: bool
) -> Values:
    labels = cleaned(cells.texts, from_spreadsheet)
    is_id = bool(field.declared and field.declared.type == "id")
    warnings: list[str] = []
    longest = MAX_NAME_LENGTH if field.declared else LONGEST_TEXT

    def refuse(wrong: pl.Series, message: str, remedy: str | None = None) -> None:
        cells.report(faults, field.header, rows, wrong, message, remedy)

    refuse(labels.str.len_chars() > longest, f"is longer than {longest:,} characters")
    if field.declared:
        refuse(
            labels.str.contains(r"[\x00-\x1f\x7f]"), "holds a line break, a tab or another control character"
        )
    if is_id:
        refuse(labels.str.contains(_SHEET_ERROR), "is a spreadsheet's error, not an id")
        refuse(
            labels.str.contains(_ROUNDED_BY_EXCEL),
            "is an id that a spreadsheet has rounded",
            "Export the file again with that column formatted as text.",
        )
        labels, warnings = _without_number_format(field, cells.texts, labels)
        labels = fold_emails(labels, field.declared.folds_emails if field.declared else "never")
    else:
        labels = labels.set(labels.str.to_lowercase().is_in(_NO_TEXT).fill_null(False), None)
    positions, ordered = cells.ranked(labels)
    warnings += _look_alikes(field, ordered, positions, rows)
    if not is_id and "NA" in ordered:
        warnings.append(
            f"In column {quoted(field.header)}, `NA` is kept as a label. If it means none, leave it blank."
        )
    return Values("id" if is_id else "text", positions, ordered, warnings=warnings)


def fold_emails(labels: pl.Series, when: EmailFolding) -> pl.Series:
    if when == "never" or not (is_email := labels.str.contains("@", literal=True).fill_null(False)).any():
        return labels
    lowered = labels.str.to_lowercase()
    if when == "clashes":
        spellings = labels.filter(is_email).unique().str.to_lowercase()
        is_email &= lowered.is_in(spellings.filter(spellings.is_duplicated()).implode()).fill_null(False)
    return lowered.zip_with(is_email, labels)


def read_flags(field: Field, cells: Distinct, rows: pl.Series, faults: Faults) -> Values:
    text = cells.texts.str.normalize("NFKC").str.strip_chars().str.to_lowercase()
    number = text.str.replace(",", ".", literal=True).cast(pl.Float64, strict=False)
    yes, no = text.is_in(YES) | number.eq_missing(1), text.is_in(NO) | number.eq_missing(0) | (text == "-")
    missing = text.is_in(MISSING)
    cells.report(faults, field.header, rows, ~(yes | no | missing), "is not 1 or 0, yes or no, true or false")
    return Values("flag", cells.spread(yes.set(missing, None)))


def _without_number_format(
    field: Field, written: pl.Series, labels: pl.Series
) -> tuple[pl.Series, list[str]]:
    """A program that took the ids for amounts changed all of them alike, so undoing that merges none."""
    for every, some, marks, what in _NUMBER_FORMATS:
        may_apply = written.head(_MOST_COMPARED).str.contains(every).all()
        if may_apply and written.str.contains(every).all() and written.str.contains(some).any():
            outcome = "They are read without that" if marks else "They are kept as written"
            warning = f"The ids in column {quoted(field.header)} have {what}. {outcome}."
            return labels.str.replace_all(marks, "") if marks else labels, [warning]
    return labels, []


def _look_alikes(field: Field, labels: pl.Series, positions: pl.Series, rows: pl.Series) -> list[str]:
    """Gives rows, not labels: a warning outlives a customer's erasure."""
    if len(labels) > _MOST_COMPARED:
        return []
    folded = labels.str.normalize("NFKC").str.to_lowercase().str.replace_all(_IGNORED_IN_COMPARING, "")
    alike = folded.is_duplicated()
    if not alike.any():
        return []
    pair = (folded == folded.filter(alike)[0]).arg_true().head(2)
    first, second = sorted(rows[(positions == position).arg_true()[0]] for position in pair)
    return [
        f"In column {quoted(field.header)}, rows {first} and {second} differ only in case, spacing or "
        "punctuation. They are kept apart: if they mean the same, write them alike."
    ]
