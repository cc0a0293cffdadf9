"""The `outlay` command. Its modules import little at the top, so that `--help` returns at once."""

import typer

from app.cli import keys, operate

cli = typer.Typer(
    help="Marketing budget decisions from customer history.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
cli.add_typer(operate.commands)
cli.add_typer(keys.commands, name="keys", rich_help_panel=operate.PANEL)


def main() -> None:
    cli(prog_name="outlay")
