"""Tables to and from Polars and pandas, neither of which the client needs until then."""

import io
import json
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any, Literal, get_args

from .replies import Format

Library = Literal["polars", "pandas"]


def choose(wanted: Library | None) -> tuple[Library, Format]:
    """The library to use, and the format to ask for. CSV would turn the customer `007` into a number."""
    names = [wanted] if wanted else get_args(Library)
    for name in names:
        if find_spec(name):
            return name, "parquet" if find_spec("polars") else "jsonl"
    raise ModuleNotFoundError(
        f"A data frame needs {' or '.join(names)}: `pip install {names[0]}`. Or give format='csv' for bytes."
    )


def read(content: bytes, library: Library, format: Format) -> Any:
    if format == "jsonl":
        return import_module("pandas").DataFrame([json.loads(line) for line in content.splitlines()])
    frame = import_module("polars").read_parquet(io.BytesIO(content))
    if library == "polars":
        return frame
    # Polars' own `to_pandas` needs pyarrow.
    columns = {one.name: one.to_list() if one.dtype.is_nested() else one.to_numpy() for one in frame}
    return import_module("pandas").DataFrame(columns)


def write(frame: Any, path: Path) -> None:
    if hasattr(frame, "to_csv"):
        # A pandas index holds data only where it has a name.
        frame.to_csv(path, index=any(name is not None for name in frame.index.names))
    elif hasattr(frame, "sink_csv"):
        frame.sink_csv(path)
    elif hasattr(frame, "write_csv"):
        frame.write_csv(path)
    else:
        raise TypeError(f"Give a path, bytes, or a Polars or pandas frame, not a {type(frame).__name__}.")
