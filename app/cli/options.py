"""The options that commands share, and how their text becomes a request."""

import json
import math
import tomllib
from pathlib import Path
from typing import Annotated, Any

import typer

Json = dict[str, Any]

Url = Annotated[str, typer.Option(envvar="OUTLAY_URL", help="The service.")]
OptionalUrl = Annotated[
    str | None, typer.Option(envvar="OUTLAY_URL", help="The service.", show_default="a temporary one")
]
Key = Annotated[str | None, typer.Option(envvar="OUTLAY_KEY", help="An API key.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]
Quiet = Annotated[bool, typer.Option("--quiet", "-q", help="Print only the id.")]
Label = Annotated[str | None, typer.Option(help="A name for people.")]
Market = Annotated[str, typer.Option(help="Each market has one live scenario per engine.")]
Wait = Annotated[bool, typer.Option(help="Wait for the job to end.")]
DataFile = Annotated[
    Path, typer.Argument(exists=True, dir_okay=False, help="CSV, Excel, Parquet or JSON, zipped or not.")
]
Reading = Annotated[
    list[str] | None,
    typer.Option(metavar="NAME=VALUE", help="How to read the file, such as aggregate=month. Repeatable."),
]
Columns = Annotated[
    list[str] | None,
    typer.Option(metavar="NAME:HEADER", help="Map a header, such as 'value:Net Sales'. Repeatable."),
]
FitOptions = Annotated[
    list[str] | None,
    typer.Option("--option", metavar="NAME=VALUE", help="An option of the fit. Repeatable."),
]
Settings = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="NAME=VALUE", help="A setting, such as effort.max=50. Repeatable."),
]
OptionsFile = Annotated[
    Path | None, typer.Option(exists=True, dir_okay=False, help="The fit's options, as JSON or TOML.")
]
SettingsFile = Annotated[
    Path | None,
    typer.Option(exists=True, dir_okay=False, help="All settings, as JSON or TOML, not the suggested ones."),
]

# The client has the same, but importing that would slow `--help`.
LOCAL_URL = "http://127.0.0.1:8000"


def pairs(texts: list[str] | None) -> list[tuple[str, str]]:
    split = [text.partition("=") for text in texts or ()]
    for name, sign, value in split:
        if not (name.strip() and sign):
            raise typer.BadParameter(f"Write {name + sign + value!r} as NAME=VALUE.")
    return [(name.strip(), value) for name, _, value in split]


def reading_query(read: list[str] | None, columns: list[str] | None) -> Json:
    query: dict[str, list[str]] = {"column": list(columns)} if columns else {}
    for name, value in pairs(read):
        if name in ("kind", "name", "source"):
            raise typer.BadParameter(f"{name!r} does not go in --read.")
        query.setdefault(name, []).append(value)
    return query


def load(file: Path | None) -> Json | None:
    if file is None:
        return None
    try:
        text = file.read_text(encoding="utf-8-sig")
        body = tomllib.loads(text) if file.suffix.lower() == ".toml" else json.loads(text)
        json.dumps(body, allow_nan=False)
    except (ValueError, TypeError) as error:
        raise typer.BadParameter(f"{file} cannot be read: {error}") from None
    if not isinstance(body, dict):
        raise typer.BadParameter(f"{file} must hold names with their values.")
    return body


def amended(body: Json, changes: list[tuple[str, str]]) -> Json:
    """Apply each `a.b=value`. An item of a list goes by its name, or by its position from 0."""
    for path, text in changes:
        steps, holder = path.split("."), body
        for step, following in zip(steps, [*steps[1:], None], strict=True):
            place: Any = _position(holder, step, path) if isinstance(holder, list) else step
            if following is None:
                holder[place] = _value(text)
            else:
                present = holder[place] if isinstance(holder, list) else holder.get(place)
                if not isinstance(present, dict | list):
                    holder[place] = [] if following == "0" else {}
                holder = holder[place]
    return body


def _position(items: list[Any], step: str, path: str) -> int:
    names = [item.get("name") if isinstance(item, dict) else None for item in items]
    if step in names:
        return names.index(step)
    if not step.isdecimal() or int(step) > len(items):
        known = ", ".join(str(name or position) for position, name in enumerate(names)) or "none"
        raise typer.BadParameter(f"{path}: there is no {step!r}. Known: {known}; {len(items)} adds one.")
    if int(step) == len(items):
        items.append(None)
    return int(step)


def _value(text: str) -> Any:
    """JSON where it is that, a list where it is in brackets, and otherwise text."""
    try:
        return json.loads(
            text, parse_constant=str, parse_float=lambda t: float(t) if math.isfinite(float(t)) else t
        )
    except ValueError:
        if text.startswith("[") and text.endswith("]"):
            return [_value(item.strip()) for item in text[1:-1].split(",")]
        return text


def require_writable(target: Path | None, source: Path | None = None, *, table: bool = False) -> None:
    """Refuse before the work, not after it."""
    if target is None:
        return
    if table and target.suffix.lower() not in (".csv", ".parquet", ".jsonl"):
        raise typer.BadParameter(f"{target} must end in .csv, .parquet or .jsonl. Excel opens the first.")
    if not target.parent.is_dir():
        raise typer.BadParameter(f"There is no folder {target.parent}.")
    if target.exists() and not target.is_file():
        raise typer.BadParameter(f"{target} is not an ordinary file. Choose another name.")
    if source and target.exists() and target.samefile(source):
        raise typer.BadParameter(f"{target} is the file that is being read. Choose another name.")
