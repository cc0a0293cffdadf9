"""The `outlay` command. Its modules import little at the top, so that `--help` returns at once."""

import typer

from app.cli import operate

cli = typer.Typer(
    help="Marketing budget decisions from customer history.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
cli.add_typer(operate.commands)


def main() -> None:
    cli(prog_name="outlay")
