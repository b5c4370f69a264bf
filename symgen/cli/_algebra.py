"""`symgen derive` and `symgen check`."""

from pathlib import Path

import click

from symgen._errors import ModelError
from symgen.cli import _common as common
from symgen.cli._inputs import FileInputs, input_option, load_inputs
from symgen.cli._outputs import Outputs, is_stdout
from symgen.model._own_algebra import printed_side

_FORMATS = (".tex", ".html", ".htm", ".json", ".txt")


def _with_sides(algebra: dict[str, tuple[str, ...]]) -> dict[str, list[str]]:
    """Puts SIDE= before a line pasted from `derive`, whose left side names its boundary."""
    return {
        key: [f"{side}={text}" if (side := printed_side(text)) else text for text in texts]
        for key, texts in algebra.items()
    }


@click.command(short_help="Show the steps from the equation to the regularised system.")
@common.model_argument
@common.set_option
@common.algebra_option("gamma")
@common.algebra_option("eta")
@common.out_option("Write the steps as .tex, .html, .json or .txt.")
@common.json_option
def derive(
    model_file: Path, settings: tuple[str, ...], out: Path | None, as_json: bool, **algebra: tuple[str, ...]
) -> None:
    """Show the steps from the equation to the regularised system.

    \b
    Example:
      symgen derive model.toml --out derivation.html
    """
    model = common.load_model(model_file, settings, None, **_with_sides(algebra))
    suffix = out.suffix.lower() if out and not is_stdout(out) else ".txt"
    if suffix not in _FORMATS:
        raise ModelError(f"{out}: the ending does not name a format. Use one of {', '.join(_FORMATS)}.")
    with Outputs([model_file], out) as outputs, common.about(model_file):
        derivation = model.derive()
        content = common.json_text(derivation._as_dict()) if as_json or outputs.wants_json else ""
        renderers = {".tex": derivation.to_latex, ".json": lambda: content, ".txt": lambda: f"{derivation}\n"}
        outputs.text(renderers.get(suffix, derivation.to_html)())
    common.say(content.rstrip() if as_json else f"Wrote {out}" if out else str(derivation))


@click.command(short_help="Prove or refute the algebra, yours or the derived one.")
@common.model_argument
@common.set_option
@input_option
@common.t_max_option
@common.algebra_option("gamma")
@common.algebra_option("eta")
@common.algebra_option("kernel")
@common.out_option("Write the report: as JSON if the name ends in .json, else as text.")
@common.json_option
def check(
    model_file: Path,
    settings: tuple[str, ...],
    input_files: tuple[str, ...],
    t_max: str | None,
    out: Path | None,
    as_json: bool,
    **algebra: tuple[str, ...],
) -> None:
    """Prove, confirm or refute each step of the derivation, and any algebra of your own.

    Formulas may be written as derive prints them, with b(t), b'(t), and in a kernel y, s, F, f, dFdt, m, V
    and integrals. The exit status is 1 unless every finding passed.

    \b
    Example:
      symgen check model.toml --gamma "upper=(mu - 1/theta)/2"
    """
    model = common.load_model(model_file, settings, t_max, **_with_sides(algebra))
    inputs = load_inputs(model, input_files) if input_files else FileInputs({}, [])
    with Outputs([model_file, *inputs.paths], out) as outputs, common.about(model_file):
        report = model._check(inputs.by_name)
        content = common.json_text(report._as_dict())
        outputs.text(content if outputs.wants_json else f"{report}\n")
    common.say(content.rstrip() if as_json else str(report))
    if not report.passed:
        raise SystemExit(1)
