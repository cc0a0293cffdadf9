"""Refuse a list that names something twice."""

from collections import Counter
from collections.abc import Callable, Hashable, Iterable


def refusing_repeats(complaint: str) -> Callable[[Iterable[Hashable], str], None]:
    """A validator of (names, what they are). `complaint` is a format of `name` and `what`."""

    def require_distinct(names: Iterable[Hashable], what: str) -> None:
        if repeated := [name for name, count in Counter(names).items() if count > 1]:
            raise ValueError(complaint.format(name=repeated[0], what=what))

    return require_distinct
