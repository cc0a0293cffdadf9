"""`outlay keys`: it works on the database itself, so that the first key needs no other."""

import json
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from app.cli.operate import DataOption, configured

if TYPE_CHECKING:
    from app.store.database import Connection

commands = typer.Typer(help="Make, list and revoke API keys.", no_args_is_help=True)

NameArgument = Annotated[str, typer.Argument(help="Who holds the key. Publications and logs record it.")]


@contextmanager
def _keys_table(data: Path | None) -> Iterator["Connection"]:
    """On leaving, every running web process knows of the change."""
    from app.store import keys, migrate

    with configured(data) as (_, database):
        migrate.prepare(database)
        with database.write() as connection:
            yield connection
    time.sleep(keys.CACHED_SECONDS)


@commands.command()
def create(
    name: NameArgument,
    scope: Annotated[
        Literal["policy", "read", "write", "admin"], typer.Option(help="Each scope includes those before it.")
    ] = "policy",
    requests_per_minute: Annotated[
        int | None, typer.Option(min=1, max=10**9, help="Its own rate limit.")
    ] = None,
    data: DataOption = None,
) -> None:
    """Print a new key, once. From the first key on, every request needs one."""
    from app.store import keys
    from app.vocabulary.schema import MAX_NAME_LENGTH

    if not (name.strip() and name.isprintable() and len(name) <= MAX_NAME_LENGTH):
        raise typer.BadParameter(f"A name has 1 to {MAX_NAME_LENGTH} printable characters.")
    with _keys_table(data) as connection:
        key = keys.create(connection, name, scope, requests_per_minute)
    typer.echo(key)
    typer.echo(f"Scope `{scope}`. Keep it now: only its hash is stored.", err=True)


@commands.command()
def revoke(name: NameArgument, data: DataOption = None) -> None:
    """Stop a key from working."""
    from app.store import keys

    with _keys_table(data) as connection:
        keys.revoke(connection, name)
    typer.echo(f"Revoked {name}.")


@commands.command("list")
def list_keys(
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False, data: DataOption = None
) -> None:
    """Show each key's name, scope and dates."""
    from app.store import keys

    with _keys_table(data) as connection:
        stored = keys.every(connection)
    if as_json:
        shown = ("name", "scope", "requests_per_minute", "created_at", "revoked_at")
        typer.echo(json.dumps([{field: key[field] for field in shown} for key in stored], default=str))
        return
    for key in stored:
        revoked = f", revoked {key['revoked_at']:%Y-%m-%d}" if key["revoked_at"] else ""
        typer.echo(f"{key['name']}\t{key['scope']}\tmade {key['created_at']:%Y-%m-%d}{revoked}")
