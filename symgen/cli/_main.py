"""The entry point, and the one place where errors become messages and exit statuses."""

import io
import signal
import sys
from typing import Any

import click

from symgen._errors import AccuracyError, ModelError
from symgen.cli._algebra import check, derive
from symgen.cli._common import printable
from symgen.cli._fit import fit
from symgen.cli._generate import generate
from symgen.cli._joint import joint
from symgen.cli._solve import solve
from symgen.cli._sweep import sweep


class _Commands(click.Group):
    def main(self, *arguments: Any, **options: Any) -> Any:
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(errors="backslashreplace")  # a console's code page lacks most letters
        return super().main(*arguments, **options)

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except (ModelError, AccuracyError) as error:
            click.echo(f"Error: {printable(str(error))}", err=True)
            ctx.exit(2 if isinstance(error, ModelError) else 1)
        except KeyboardInterrupt:
            ctx.exit(128 + signal.SIGINT)

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)


@click.group(
    cls=_Commands,
    commands=[derive, check, generate, solve, joint, sweep, fit],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(package_name="symgen")
def main() -> None:
    """First-passage solvers, generated from the formulas of a diffusion and its boundaries.

    Exit status: 0 done; 1 a check failed, the accuracy was not reached or a fit did not converge;
    2 bad input; 130 interrupted.

    \b
    Example:
      symgen solve model.toml --set mu=0.5 --plot densities.png
    """
