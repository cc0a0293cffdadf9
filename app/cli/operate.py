"""Commands that run the service and look after its database. They work on this machine, not over HTTP."""

import os
import socket
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from app.vocabulary.errors import OutlayError

if TYPE_CHECKING:
    from app.config.settings import Settings
    from app.store.database import Database

commands = typer.Typer()

PANEL = "Run the service"
DataOption = Annotated[
    Path | None,
    typer.Option(help="The folder of the embedded database.", show_default="outlay-data", file_okay=False),
]


@contextmanager
def configured(data: Path | None) -> Iterator[tuple["Settings", "Database"]]:
    """The service's settings and database. What goes wrong with either ends the command with one line."""
    from pydantic import ValidationError

    from app.config.settings import Settings
    from app.store.database import OUTAGES, REFUSALS, Database, reason

    if data:
        os.environ["OUTLAY_DATA"] = str(data)  # Workers inherit it.
    try:
        settings = Settings()
        database = Database(settings.store_url)
        try:
            yield settings, database
        finally:
            database.close()
    except ValidationError as error:
        sys.exit(
            "; ".join(f"OUTLAY_{str(fault['loc'][0]).upper()}: {fault['msg']}" for fault in error.errors())
        )
    except OUTAGES as error:
        sys.exit(f"The database is out of reach: {reason(error)}")
    except REFUSALS as error:
        sys.exit(f"The database refused: {reason(error)}. docs/deployment.md says what Outlay needs of it.")
    except (OutlayError, OSError) as error:
        sys.exit(str(error))


@commands.command(rich_help_panel=PANEL)
def serve(
    host: Annotated[str, typer.Option(help="Any address but loopback needs an API key.")] = "127.0.0.1",
    port: Annotated[int, typer.Option(min=0, max=65535, help="The port to listen on.")] = 8000,
    data: DataOption = None,
) -> None:
    """Run the API and the dashboard, with a worker of their own unless a broker is set."""
    with configured(data) as (settings, _):
        from app.processes import server

        server.serve(settings, host, port)


@commands.command(hidden=True)
def serve_attached(data: DataOption = None) -> None:
    """Serve on a free port until standard input has a line or closes. `outlay.local()` starts this."""
    kept = nullcontext(str(data)) if data else tempfile.TemporaryDirectory(prefix="outlay-")
    with kept as folder, configured(Path(folder)) as (settings, _):
        from app.processes import attached

        attached.serve(settings, is_temporary=not data)


@commands.command(rich_help_panel=PANEL)
def worker(
    concurrency: Annotated[
        int, typer.Option(min=1, help="Jobs at once, with a broker. Each uses all cores.")
    ] = 1,
    check: Annotated[
        bool, typer.Option("--check", help="Only ask if a worker on this host can take jobs.")
    ] = False,
    data: DataOption = None,
) -> None:
    """Run jobs and schedules: on Celery if a broker is set, else by polling the database."""
    from app.broker.dispatch import Dispatcher
    from app.store import migrate, workers

    with configured(data) as (settings, database):
        migrate.prepare(database)
        if check:
            with database.read() as connection:
                alive = workers.count_alive(connection, settings.lease_seconds, socket.gethostname())
            sys.exit(0 if alive else "No worker on this host can take a job.")
        Dispatcher(settings, database).check()
    os.execv(sys.executable, [sys.executable, "-P", "-m", "workers", str(concurrency)])


@commands.command(rich_help_panel=PANEL)
def warm_up() -> None:
    """Compile the solvers now, as for an image. Otherwise a worker does it in the background."""
    os.execv(sys.executable, [sys.executable, "-P", "-m", "workers.warm_up"])


@commands.command(rich_help_panel=PANEL)
def migrate(data: DataOption = None) -> None:
    """Create the database's tables, or bring them up to this release."""
    from app.store.migrate import upgrade

    with configured(data) as (_, database):
        upgrade(database)
    typer.echo("The database is up to date.")


@commands.command(rich_help_panel=PANEL)
def backup(file: Annotated[Path, typer.Argument(help="A new file.")], data: DataOption = None) -> None:
    """Copy everything stored to one file, while the service runs."""
    from app.store.backup import back_up

    with configured(data) as (_, database):
        if database.is_sqlite and not database.path.exists():
            sys.exit(f"There is no database at {database.path}. Give its folder with --data.")
        back_up(database, file)
    typer.echo(f"Backed up to {file}.")


@commands.command(rich_help_panel=PANEL)
def restore(
    file: Annotated[Path, typer.Argument(exists=True, dir_okay=False, help="A backup.")],
    data: DataOption = None,
) -> None:
    """Fill an empty database, SQLite or PostgreSQL, from a backup of either."""
    from app.store import backup

    with configured(data) as (_, database):
        backup.restore(database, file)
    typer.echo(f"Restored from {file}.")
