"""`symgen joint`."""

from pathlib import Path
from typing import Any

import click
import numpy as np

from symgen._errors import AccuracyError
from symgen.cli import _common as common
from symgen.cli._inputs import input_option, load_inputs
from symgen.cli._outputs import Outputs
from symgen.runtime.derived.joint._copula import CopulaExtent
from symgen.runtime.derived.joint._law import JointLaw, copula_extent, depends_on_time


def _draw_joint(law: JointLaw, with_copula: bool, figure: Any) -> None:
    for row in range(1 + with_copula):
        # To the left of its cell, since the layout leaves no room for the label of its height.
        solid = figure.add_subplot(1 + with_copula, 2, 2 * row + 1, projection="3d", anchor="W")
        law.plot(solid, copula=bool(row), surface=True)
        law.plot(figure.add_subplot(1 + with_copula, 2, 2 * row + 2), copula=bool(row))


def _defect(law: JointLaw, side: str) -> float | None:
    """The probability that this boundary is never hit, or None if that cannot be computed to `tol`."""
    try:
        return law.defect(side)
    except AccuracyError:
        return None


def _columns(law: JointLaw, extent: CopulaExtent | None, points: int) -> dict[str, list[float]]:
    names = ("u", "v", "copula", "density") if extent else ("t_lower", "t_upper", "pdf", "cdf")
    ranges = (extent.u, extent.v) if extent else ((law.t0, law.t_max),) * 2
    first, second = np.meshgrid(*(np.linspace(low, high, points) for low, high in ranges), indexing="ij")
    functions = (law.copula, law.copula_density) if extent else (law.pdf, law.cdf)
    values = (first, second, *(function(first, second) for function in functions))
    return {name: column.ravel().tolist() for name, column in zip(names, values)}


def _describe_copula(extent: CopulaExtent) -> list[str]:
    (u_low, u_high), (v_low, v_high), both_hit = extent
    lines = ["", f"The copula covers u from {u_low:g} to {u_high:g}, and v from {v_low:g} to {v_high:g}."]
    if min(u_high, v_high) < 0.99:
        lines.append("It ends there because later hits cannot be followed, or resolved at this tol.")
    if both_hit is None:
        lines.append("It takes the marginals as they are, which is right if both boundaries are always hit.")
    elif both_hit < 1:
        lines.append(f"It is given that both boundaries are hit, which has probability {both_hit:.8g}.")
    return lines


@click.command(short_help="Compute the joint law of the two hitting times.")
@common.model_argument
@common.set_option
@input_option
@common.t_max_option
@common.tol_option()
@common.target_option()
@common.points_option(51, 1000, "Points along each axis in the table and the JSON.")
@click.option("--copula", is_flag=True, help="Tabulate the copula instead, draw it too, and report defects.")
@common.out_option(
    "Write t_lower, t_upper, pdf, cdf (with --copula: u, v, copula, density) as CSV (or .json)."
)
@common.plot_option("the density as a surface and as contours")
@common.json_option
def joint(
    model_file: Path,
    settings: tuple[str, ...],
    input_files: tuple[str, ...],
    t_max: str | None,
    tol: float,
    target: str,
    points: int,
    copula: bool,
    out: Path | None,
    plot: Path | None,
    as_json: bool,
) -> None:
    """Compute the joint law of both hitting times, where the process runs on after its first hit.

    \b
    Example:
      symgen joint model.toml --copula --plot joint.png
    """
    model = common.load_model(model_file, settings, t_max)
    inputs = load_inputs(model, input_files)
    with Outputs([model_file, *inputs.paths], out, plot) as outputs:
        with common.about(model_file):
            law = model.compile(target).joint(tol=tol, **inputs.keywords)
            hit = {side: law.marginal(side).probability() for side in common.SIDES} | {
                "both": law.cdf(law.t_max, law.t_max)
            }
            defects = {
                side: _defect(law, side) for side in common.SIDES if copula or not depends_on_time(law)
            }
            extent = copula_extent(law) if copula else None
            columns = _columns(law, extent, points) if out or as_json else {}
            outputs.figure(
                lambda figure: _draw_joint(law, copula, figure),
                common.heading(model),
                (10.5, 4.5 * (1 + copula)),
            )
        facts = common.opening_facts(model, law.t0, law.t_max, tol, law.error)
        if extent:
            facts |= {"u_range": extent.u, "v_range": extent.v, "given_both_hit": extent.both_hit}
        content = common.json_text({**facts, "probability": hit, "defect": defects, **columns})
        if outputs.wants_json:
            outputs.text(content)
        else:
            outputs.table(list(columns), zip(*columns.values()))
    if as_json:
        click.echo(content, nl=False)
        return
    lines = common.opening_lines(model, law.t0, law.t_max, tol, law.error)
    lines.append(f"{'':10}{'hit by t_max':>18}{'never hit' if defects else '':>18}".rstrip())
    for side, mass in hit.items():
        never = (
            "" if side not in defects else "not settled" if defects[side] is None else f"{defects[side]:.8g}"
        )
        lines.append(f"{side:10}{mass:>18.10g}{never:>18}".rstrip())
    common.say("\n".join([*lines, *(_describe_copula(extent) if extent else ()), *common.written(out, plot)]))
