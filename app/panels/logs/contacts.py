"""Which rows of a mail tool's log are contacts."""

import polars as pl

from app.panels.faults import listed, quoted
from app.panels.logs.sieve import Sieve
from app.vocabulary.errors import InvalidInputError


def _word(*stems: str) -> str:
    return rf"(?:^|[^a-z])(?:{'|'.join(stems)})(?:[^a-z]|$)"


_SENT = _word("sent", "sends?", "mailed", "emailsend", "emailsent")
_DELIVERED = _word("received", "delivered", "delivery")
_FAILED = r"bounce|fail|reject|drop|undeliver|not[ _-]|unsent|skip|suppress|invalid|cancel|block|draft|error"
_RESPONSE = r"open|click|unsubscri|spam|complain|view|order|purchase|convert|conversion|repl|inbound"
_MEDIUMS = ("email", "sms", "push", "whatsapp")


def sift(sieve: Sieve, chosen_by_user: set[str]) -> None:
    """`chosen_by_user` are the headers that `where` tests: there, the user's choice of rows stands."""
    for role in ("event", "status"):
        if (labels := sieve.labels(role)) is None:
            continue
        if role == "event" and "channel" not in sieve:
            _channels_from_events(sieve, labels)
        if sieve.header(role) not in chosen_by_user:
            _keep_sends(sieve, role, labels)
    sieve.leave_out_guests()


def _keep_sends(sieve: Sieve, role: str, labels: pl.Series) -> None:
    sieve.leave_out(sieve.matches(role, _FAILED), "not_delivered")
    responses = sieve.matches(role, _RESPONSE)
    sent, delivered = (
        sieve.matches(role, words) & sieve.counts & ~responses for words in (_SENT, _DELIVERED)
    )
    # A status may be the last thing that happened to a message. Then an open has no row for its send, and
    # leaving it out would drop just the contacts that worked.
    if role == "status" and not _are_events(sieve, responses, sent | delivered):
        if sent.any() and delivered.any():
            sieve.leave_out(delivered & _follows(sieve, sent), "not_a_send")
        return
    if not (sent.any() or delivered.any()):
        if not (sieve.counts & ~responses).any() and sieve.counts.any():
            raise InvalidInputError(
                f"Column {quoted(sieve.header(role))} has no sends, only {listed(labels)}. Opens and "
                "clicks are what customers did, so they cannot show what a contact causes: export the "
                f"sends. If every row is a contact, add `column={role}:`."
            )
        sieve.leave_out(responses, "not_a_send")
        return
    if sent.any() and delivered.any():
        delivered &= ~_follows(sieve, sent)
    others = sieve.counts & ~(sent | delivered) & sieve[role].is_not_null()
    if others.any():
        sieve.leave_out(others, "not_a_send")
        kept = labels.gather(sieve[role].filter(sieve.counts).unique().drop_nulls().sort())
        sieve.table.warnings.append(
            f"In column {quoted(sieve.header(role))}, only {listed(kept)} counts as a contact. Choose others "
            f"with `where={sieve.header(role)}=A|B`, or all with `column={role}:`."
        )


def _are_events(sieve: Sieve, responses: pl.Series, sends: pl.Series) -> bool:
    return bool(responses.any() and 2 * (responses & _follows(sieve, sends)).sum() > responses.sum())


def _follows(sieve: Sieve, sent: pl.Series) -> pl.Series:
    """Whether the customer was sent something in that channel on the row's day or the one before."""
    who = sieve["customer"].hash()
    who = who ^ sieve["channel"].hash(1) if "channel" in sieve else who
    days = sieve["date"].to_physical()
    sends = pl.concat([(who ^ (days + later).hash(2)).filter(sent) for later in (0, 1)])
    return (who ^ days.hash(2)).is_in(sends.implode())


def _channels_from_events(sieve: Sieve, labels: pl.Series) -> None:
    """Klaviyo's events are such as `Received Email` and `Received SMS`."""
    mediums = labels.str.to_lowercase().str.extract(f"({'|'.join(_MEDIUMS)})")
    if mediums.count():
        sieve["channel"], sieve.table.headers["channel"] = sieve["event"], sieve.header("event")
        sieve.table.relabel("channel", mediums)
