"""When a schedule is next due."""

from datetime import UTC, datetime
from functools import cache
from zoneinfo import ZoneInfo, available_timezones

from cronsim import CronSim, CronSimError

from app.vocabulary.errors import InvalidInputError

_FIELDS = 5
_zones = cache(available_timezones)


def next_time(cron: str, timezone: str, after: datetime) -> datetime:
    """A time that a clock change repeats comes once; one that it skips comes just after the change."""
    if timezone not in _zones():
        raise InvalidInputError(f"timezone: {timezone!r} is not an IANA name such as Europe/Madrid or UTC.")
    advice = "Give five fields (minute, hour, day, month, weekday), such as `0 3 * * 1` for Mondays at 03:00."
    if len(cron.split()) != _FIELDS:
        raise InvalidInputError(f"cron: {advice}")
    try:
        times = (time.astimezone(UTC) for time in CronSim(cron, after.astimezone(ZoneInfo(timezone))))
        # In the repeated hour cronsim may offer the first pass of a time, which is already behind us.
        return next(time for time in times if time > after)
    except (CronSimError, ValueError) as error:
        raise InvalidInputError(f"cron: {error}. {advice}") from None
    except StopIteration:
        raise InvalidInputError("cron: No date ever matches it.") from None
