"""Results go to standard output and progress to standard error. Users' text is never markup or an escape."""

import json
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import typer

if TYPE_CHECKING:
    from rich.console import Console
    from rich.text import Text

    from outlay import Watcher

_CONTROLS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")
_CHECK_STYLES = {"warn": ("warning", "yellow"), "fail": ("FAILED", "bold red")}
_SETTINGS_SHOWN = 12
_FIELDS_ACROSS = 8


def console(*, stderr: bool = False) -> "Console":
    from rich.console import Console

    return Console(stderr=stderr, markup=False, highlight=False, emoji=False)


def text(value: object, style: str = "") -> "Text":
    from rich.text import Text

    return Text(_CONTROLS.sub("\N{REPLACEMENT CHARACTER}", str(value)), style)


def say(line: str = "", style: str = "", *, stderr: bool = False) -> None:
    console(stderr=stderr).print(text(line, style), soft_wrap=True)


def print_json(body: object, *, stderr: bool = False) -> None:
    typer.echo(json.dumps(body, indent=2), err=stderr)


def table(rows: Iterable[Sequence[Any]], headers: Sequence[str] = ()) -> None:
    """Cells are plain values, or what `text` gave."""
    from rich.padding import Padding
    from rich.table import Table
    from rich.text import Text

    cells = [[cell if isinstance(cell, Text) else text(cell) for cell in row] for row in rows]
    if not cells:
        return
    grid = Table(box=None, show_header=bool(headers), pad_edge=False)
    for position in range(len(cells[0])):
        is_word = all(" " not in row[position].plain for row in cells)
        grid.add_column(text(headers[position]) if headers else "", overflow="fold", no_wrap=is_word)
    for row in cells:
        grid.add_row(*row)
    console().print(Padding(grid, (0, 0, 0, 2), expand=False))


def records(rows: Sequence[Mapping[str, Any]]) -> None:
    """A row for each, or a column for each where there are more fields than records."""
    flat = [dict(dotted(row)) for row in rows]
    names = list(dict.fromkeys(name for row in flat for name in row))
    if len(names) > max(len(flat), _FIELDS_ACROSS):
        table([name, *(row.get(name, "") for row in flat)] for name in names)
    else:
        table(([row.get(name, "") for name in names] for row in flat), names)


def headline(title: str, found: Mapping[str, Any]) -> None:
    """A result as its page opens: the summary, the main figures, then the checks."""
    say(f"\n{title}", "bold")
    console().print(text(found["summary"]))
    say()
    table(
        [
            figure["label"],
            text(figure["value"], "bold"),
            text("; ".join(filter(None, (figure["range"], figure["note"]))), "dim"),
        ]
        for figure in found["figures"]
    )
    checks = found["checks"]
    doubts = [check for check in checks if check["status"] != "pass"]
    if checks:
        say(f"\nChecks passed: {len(checks) - len(doubts)} of {len(checks)}", "bold")
    table(
        [text(*_CHECK_STYLES[check["status"]]), f"{check['message']} ({check['name']})"] for check in doubts
    )


def settings(body: Mapping[str, Any]) -> None:
    """Written as `--set` takes them."""
    listed = [f"{name}={value}" for name, value in dotted(body)]
    more = f" and {len(listed) - _SETTINGS_SHOWN} more" if len(listed) > _SETTINGS_SHOWN else ""
    console().print(text(f"\nSettings: {', '.join(listed[:_SETTINGS_SHOWN]) or 'the defaults'}{more}"))


def dotted(body: Any, path: str = "") -> Iterator[tuple[str, str]]:
    if isinstance(body, list) and any(isinstance(item, dict) for item in body):
        body = dict(enumerate(body))
    if isinstance(body, Mapping):
        for name, value in body.items():
            yield from dotted(value, f"{path}.{name}" if path else str(name))
    elif body is not None:
        yield path, _short(body)


def _short(value: Any) -> str:
    if isinstance(value, list):
        return f"[{','.join(map(_short, value[:_SETTINGS_SHOWN]))}{',...' * (len(value) > _SETTINGS_SHOWN)}]"
    if isinstance(value, float):
        return f"{value:.2f}".removesuffix(".00") if abs(value) >= 1000 else f"{value:.6g}"
    return value if isinstance(value, str) else json.dumps(value)


@contextmanager
def progress(step: str, *, silent: bool) -> Iterator["Watcher"]:
    """A bar on a terminal. Elsewhere one line, unless `silent`."""
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

    screen = console(stderr=True)
    if not screen.is_terminal:
        if not silent:
            say(f"{step}...", stderr=True)
        yield lambda job: None
        return
    columns = (
        TextColumn(step, markup=False),
        BarColumn(),
        TaskProgressColumn(),
        TimeElapsedColumn(),
        TextColumn("{task.description}", "dim", markup=False),
    )
    with Progress(*columns, console=screen, transient=True) as bar:
        task = bar.add_task("", total=None)
        yield lambda job: bar.update(
            task, total=1, completed=job["progress"], description=text(job["stage"]).plain
        )
