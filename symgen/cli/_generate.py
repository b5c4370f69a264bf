"""`symgen generate`."""

import re
import shlex
from pathlib import Path

import click

from symgen._solver import generate_module, module_text
from symgen.cli import _common as common
from symgen.cli._outputs import Outputs, check_distinct, is_stdout


@click.command(short_help="Write a solver module that runs without symgen.")
@common.model_argument
@common.set_option
@common.t_max_option
@common.target_option()
@common.algebra_option("gamma")
@common.algebra_option("eta")
@click.option("--gradients", is_flag=True, help="Add a function for derivatives in the parameters.")
@click.option(
    "--numerics", metavar="NAME", help="Keep the module short: it imports NAME.py, written beside it."
)
@click.option("--no-tailor", is_flag=True, help="Take no short cut: no closed form, tilt or mirror.")
@common.out_option("The module to write.  [default: MODEL_solver.py]")
@click.option("--force", is_flag=True, help="Replace a file that symgen did not write, or that was edited.")
def generate(
    model_file: Path,
    settings: tuple[str, ...],
    t_max: str | None,
    target: str,
    gradients: bool,
    numerics: str | None,
    no_tailor: bool,
    out: Path | None,
    force: bool,
    **algebra: tuple[str, ...],
) -> None:
    """Write a solver module that runs without symgen or SymPy.

    \b
    Example:
      symgen generate model.toml --target numba --out my_solver.py
    """
    model = common.load_model(model_file, settings, t_max, **algebra)
    out = out or Path(re.sub(r"\W", "_", model_file.stem) + "_solver.py")
    check_distinct([model_file, out])
    if numerics and is_stdout(out):
        raise click.UsageError("--numerics writes a second file beside the module. Give --out a file name.")
    given = {
        "set": settings,
        "t-max": [t_max] if t_max else [],
        **algebra,
        "target": [target],
        "numerics": [numerics] if numerics else [],
        "out": [out.name],
    }
    words = [word for option, values in given.items() for value in values for word in (f"--{option}", value)]
    command = shlex.join(
        [
            "symgen",
            "generate",
            model_file.name,
            *words,
            *["--gradients"] * gradients,
            *["--no-tailor"] * no_tailor,
        ]
    )
    with common.about(model_file):
        options = {"gradients": gradients, "tailor": not no_tailor, "command": command}
        shared: list[Path] = []
        if is_stdout(out):
            Outputs([], out).text(module_text(model, target, numerics=numerics, **options))
        else:
            _, *shared = generate_module(model, out, target, force, numerics, **options)
    common.say(f"Wrote {out}: a {target} solver for {' '.join(model.name.split())}.")
    for path in shared:
        common.say(f"Wrote {path}: the numerics that it imports.")
