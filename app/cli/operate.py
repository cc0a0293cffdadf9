"""Commands that run the service and look after its database."""

import os
import subprocess
import sys
from pathlib import Path
from typing import Annotated

import typer

commands = typer.Typer()


@commands.command()
def serve(
    port: Annotated[int, typer.Option(help="The port to listen on.")] = 8000,
    data: Annotated[Path | None, typer.Option(help="The folder of the embedded database.")] = None,
) -> None:
    """Run the service."""
    import uvicorn

    from app.main import create_app
    from app.settings import Settings
    from app.store import migrate
    from app.store.database import Database

    if data:
        os.environ["OUTLAY_DATA"] = str(data)
    migrate.upgrade(Database(Settings().store_url))
    worker = subprocess.Popen([sys.executable, "-m", "workers.embedded"], stdin=subprocess.PIPE)
    try:
        uvicorn.run(create_app(), port=port, log_level="warning")
    finally:
        worker.terminate()
