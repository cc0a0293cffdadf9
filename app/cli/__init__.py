"""The `outlay` command. Its modules import little at the top, so that `--help` returns at once."""

from typing import Annotated

import typer

from app.cli import browse, demo, experiments, keys, operate, run, storage, workflow

cli = typer.Typer(
    help="Marketing budget decisions from customer history.",
    epilog=(
        "Exit codes: 0 done, 1 a fault on this machine, 2 wrong usage, 3 refused by the service, "
        "4 a job failed, 5 a check failed, 6 the service is out of reach."
    ),
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
for group in (run, demo, workflow, experiments, browse, operate, storage):
    cli.add_typer(group.commands)
cli.add_typer(keys.commands, name="keys", rich_help_panel=operate.PANEL)


def _print_version(asked: bool) -> None:
    if asked:
        from outlay import __version__

        typer.echo(f"outlay {__version__}")
        raise typer.Exit


@cli.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Show the release.")
    ] = False,
) -> None:
    """Only declares the options that come before a command."""


def main() -> None:
    cli(prog_name="outlay")
