"""`symgen solve`."""

from pathlib import Path

import click
import numpy as np

from symgen.cli import _common as common
from symgen.cli._inputs import input_option, load_inputs
from symgen.cli._outputs import Outputs
from symgen.runtime.results._solution import Solution

_SIDES = ("lower", "upper")
MAX_POINTS = 1_000_000


def _summary(solution: Solution) -> list[str]:
    lines = [f"{'':10}{'probability':>18}{'mean exit time':>18}"]
    for side in solution.sides[::-1]:
        mass = solution.probability(side)
        # A side far rarer than the error has no digits to take a mean of.
        is_sound = mass > 1e3 * max(solution.error, 1e-15) * solution.probability()
        mean = (
            f"{solution.t0 + solution.expect(lambda t: t - solution.t0, side) / mass:.8g}"
            if is_sound
            else "-"
        )
        lines.append(f"{side:10}{mass:>18.10g}{mean:>18}")
    lines.append(f"{'no exit':10}{1 - solution.probability():>18.10f}")
    return lines


@click.command(short_help="Compute the first-exit densities.")
@common.model_argument
@common.set_option
@input_option
@common.t_max_option
@common.tol_option()
@common.target_option()
@common.points_option(501, MAX_POINTS, "Evenly spaced times in the table and the JSON.")
@common.out_option("Write t, pdf_lower, pdf_upper, cdf_lower, cdf_upper as CSV (or .json).")
@common.plot_option("the densities")
@common.json_option
def solve(
    model_file: Path,
    settings: tuple[str, ...],
    input_files: tuple[str, ...],
    t_max: str | None,
    tol: float,
    target: str,
    points: int,
    out: Path | None,
    plot: Path | None,
    as_json: bool,
) -> None:
    """Compute the first-exit densities, to the accuracy asked for or not at all.

    \b
    Example:
      symgen solve model.toml --set mu=0.5 --tol 1e-10 --out densities.csv --plot densities.png
    """
    model = common.load_model(model_file, settings, t_max)
    inputs = load_inputs(model, input_files)
    with Outputs([model_file, *inputs.paths], out, plot) as outputs:
        with common.about(model_file):
            solution = model.compile(target).solve(tol=tol, **inputs.keywords)
        if out or as_json:
            times = np.linspace(solution.t0, solution.t_max, points)
            curves = {
                kind: {side: getattr(solution, kind)(times, side).tolist() for side in _SIDES}
                for kind in ("pdf", "cdf")
            }
            facts = {
                "name": model.name,
                "parameters": dict(model.parameters),
                "t0": solution.t0,
                "t_max": solution.t_max,
                "tol": tol,
                "error": solution.error,
            }
            masses = {
                "probability": {side: solution.probability(side) for side in _SIDES},
                "survival": 1 - solution.probability(),
            }
            content = (
                common.json_text({**facts, **masses, "t": times.tolist(), **curves})
                if as_json or outputs.wants_json
                else ""
            )
            if outputs.wants_json:
                outputs.text(content)
            else:
                columns = {f"{kind}_{side}": curves[kind][side] for kind in curves for side in _SIDES}
                outputs.table(["t", *columns], zip(times.tolist(), *columns.values()))
        outputs.figure(lambda figure: solution.plot(figure.add_subplot()), common.heading(model))
    if as_json:
        click.echo(content, nl=False)
        return
    accuracy = (
        f"From t = {solution.t0:.15g} to {solution.t_max:.15g}; tol {tol:g}, "
        f"estimated error {solution.error:.1e}."
    )
    common.say(
        "\n".join([common.heading(model), accuracy, "", *_summary(solution), *common.written(out, plot)])
    )
