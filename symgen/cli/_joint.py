"""`symgen joint`."""

from pathlib import Path
from typing import Any

import click
import numpy as np

from symgen._errors import AccuracyError
from symgen.cli import _common as common
from symgen.cli._outputs import Outputs
from symgen.runtime.joint._law import JointLaw

_SIDES = ("lower", "upper")


def _draw_joint(law: JointLaw, with_copula: bool, figure: Any) -> None:
    for row in range(1 + with_copula):
        law.plot(
            figure.add_subplot(1 + with_copula, 2, 2 * row + 1, projection="3d"),
            copula=bool(row),
            surface=True,
        )
        law.plot(figure.add_subplot(1 + with_copula, 2, 2 * row + 2), copula=bool(row))


def _defect(law: JointLaw, side: str) -> float | None:
    try:
        return law.defect(side)
    except AccuracyError:
        return None


@click.command(short_help="Compute the joint law of the two hitting times.")
@common.model_argument
@common.set_option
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
    with Outputs([model_file], out, plot) as outputs:
        with common.about(model_file):
            law = model.compile(target).joint(tol=tol)
            hit = {side: law.marginal(side).probability() for side in _SIDES} | {
                "both": law.cdf(law.t_max, law.t_max)
            }
            # Looking past the horizon is cheap only where nothing depends on time.
            defects = {side: _defect(law, side) for side in _SIDES if copula or law._is_autonomous}
            columns = {}
            if out or as_json:
                axis = (
                    np.linspace(*law._copula_range, points)
                    if copula
                    else np.linspace(law.t0, law.t_max, points)
                )
                first, second = np.repeat(axis, points), np.tile(axis, points)
                names = ("u", "v", "copula", "density") if copula else ("t_lower", "t_upper", "pdf", "cdf")
                functions = (law.copula, law.copula_density) if copula else (law.pdf, law.cdf)
                columns = {
                    name: own.tolist()
                    for name, own in zip(names, (first, second, *(f(first, second) for f in functions)))
                }
            outputs.figure(
                lambda figure: _draw_joint(law, copula, figure),
                common.heading(model),
                (10.5, 4.5 * (1 + copula)),
            )
        facts = {
            "name": model.name,
            "parameters": dict(model.parameters),
            "t0": law.t0,
            "t_max": law.t_max,
            "tol": tol,
            "error": law.error,
        }
        content = common.json_text({**facts, "probability": hit, "defect": defects, **columns})
        if outputs.wants_json:
            outputs.text(content)
        else:
            outputs.table(list(columns), zip(*columns.values()))
    if as_json:
        click.echo(content, nl=False)
        return
    lines = [
        common.heading(model),
        f"From t = {law.t0:.15g} to {law.t_max:.15g}; tol {tol:g}, estimated error {law.error:.1e}.",
        "",
    ]
    lines.append(f"{'':10}{'hit by t_max':>18}{'never hit' if defects else '':>18}".rstrip())
    for side, mass in hit.items():
        never = (
            "" if side not in defects else "not settled" if defects[side] is None else f"{defects[side]:.8g}"
        )
        lines.append(f"{side:10}{mass:>18.10g}{never:>18}".rstrip())
    common.say("\n".join([*lines, *common.written(out, plot)]))
