"""`symgen solve`."""

import math
from contextlib import suppress
from pathlib import Path
from typing import Any

import click
import numpy as np

from symgen._errors import AccuracyError, ModelError
from symgen._solver import Solver
from symgen.cli import _common as common
from symgen.cli._inputs import input_option, load_inputs
from symgen.cli._outputs import Outputs
from symgen.cli._survivors import draw_survivors, survivor_table
from symgen.runtime.laws._plot import shown_duration
from symgen.runtime.laws._solution import Solution, law_of

_MAX_POINTS = 1_000_000  # the table is held in memory as Python's floats
_LEAST_SHARE = 1e3  # times the error: a rarer side's moments would not have three digits


def _moments(solution: Solution, side: str) -> tuple[float, float] | None:
    """The mean and the standard deviation; None for too rare a side, or a tail that cannot be followed."""
    if solution.probability(side) > _LEAST_SHARE * max(solution.error, 1e-15) * solution.probability():
        with suppress(AccuracyError, ModelError):
            return solution.mean(side), solution.std(side)
    return None


def _summary(solution: Solution, moments: dict[str, Any]) -> list[str]:
    lines = [f"{'':10}{'probability':>18}{'mean exit time':>18}{'deviation':>14}"]
    for side in solution.sides[::-1]:
        mean, deviation = (f"{moments[side][0]:.8g}", f"{moments[side][1]:.6g}") if moments[side] else "--"
        lines.append(f"{side:10}{solution.probability(side):>18.10g}{mean:>18}{deviation:>14}")
    lines += [f"{'no exit':10}{1 - solution.probability():>18.10f}", ""]
    given = "an exit there" + (f" by t_max = {solution.t_max:.15g}" if solution.t_max < math.inf else "")
    lines.append(f"A mean and a deviation are given {given}.")
    for time, side, probability in solution.atoms:
        lines.append(f"At t = {time:.15g}, {side} jumps in and takes an atom of {probability:.10g}.")
    return lines


def _curves(solution: Solution, points: int) -> dict[str, Any]:
    end = solution.t_max if solution.t_max < math.inf else solution.t0 + shown_duration(law_of(solution))
    times = np.linspace(solution.t0, end, points)
    kinds = {"pdf": solution.pdf, "cdf": solution.cdf}
    return {"t": times.tolist()} | {
        kind: {side: function(times, side).tolist() for side in common.SIDES}
        for kind, function in kinds.items()
    }


def _draw(solver: Solver, solution: Solution, with_survivors: bool, figure: Any) -> None:
    axes = figure.subplots(1 + with_survivors, squeeze=False, sharex=True)[:, 0]
    solution.plot(axes[0])
    if with_survivors:
        axes[0].set_xlabel("")
        draw_survivors(solver, solution, axes[1])


@click.command(short_help="Compute the first-exit densities.")
@common.model_argument
@common.set_option
@input_option
@common.t_max_option
@common.tol_option()
@common.target_option()
@click.option("--no-tailor", is_flag=True, help="Take no short cut: no closed form, tilt or mirror.")
@click.option(
    "--survivors", is_flag=True, help="Tabulate the paths still inside at t_max instead, and draw them."
)
@common.points_option(501, _MAX_POINTS, "Evenly spaced times, or places, in the table and the JSON.")
@common.out_option(
    "Write t, pdf_lower, pdf_upper, cdf_lower, cdf_upper (with --survivors: x, pdf) as CSV or .json."
)
@common.plot_option("the densities")
@common.json_option
def solve(
    model_file: Path,
    settings: tuple[str, ...],
    input_files: tuple[str, ...],
    t_max: str | None,
    tol: float,
    target: str,
    no_tailor: bool,
    survivors: bool,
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
    with Outputs([model_file, *inputs.paths], out, plot) as outputs, common.about(model_file):
        solver = model.compile(target, tailor=not no_tailor)._with_defaults(inputs.keywords)
        solution = solver.solve(tol=tol)
        moments = {side: _moments(solution, side) for side in solution.sides}
        curves = _curves(solution, points) if out or as_json else {}
        inside = survivor_table(solution, points) if survivors else None
        content = {
            **common.opening_facts(model, solution.t0, _number_or_inf(solution.t_max), tol, solution.error),
            "probability": {side: solution.probability(side) for side in common.SIDES},
            "survival": 1 - solution.probability(),
            **{
                key: {side: pair and _number_or_inf(pair[k]) for side, pair in moments.items()}
                for k, key in enumerate(("mean", "std"))
            },
            "atoms": solution.atoms,
            **curves,
            **({"survivors": inside} if inside else {}),
        }
        if outputs.wants_json:
            outputs.text(common.json_text(content))
        elif out and inside:
            outputs.table(list(inside), zip(*inside.values()))
        elif out:
            columns = {
                f"{kind}_{side}": curves[kind][side] for kind in ("pdf", "cdf") for side in common.SIDES
            }
            outputs.table(["t", *columns], zip(curves["t"], *columns.values()))
        size = (7, 7.0 if survivors else 4.2)
        outputs.figure(lambda figure: _draw(solver, solution, survivors, figure), common.heading(model), size)
    if as_json:
        click.echo(common.json_text(content), nl=False)
        return
    lines = common.opening_lines(model, solution.t0, solution.t_max, tol, solution.error)
    lines += _summary(solution, moments) + (_survivor_lines(solution, inside) if inside else [])
    common.say("\n".join([*lines, *common.written(out, plot)]))


def _number_or_inf(number: float) -> float | str:
    """JSON has no infinity, and null stands for what is unknown."""
    return "inf" if number == math.inf else number


def _survivor_lines(solution: Solution, table: dict[str, list[float]]) -> list[str]:
    if not table["x"] or not (mass := solution.expect_survivors(lambda x: 1.0)):
        return ["No path is still inside at t_max."]
    mean = solution.expect_survivors(lambda x: x) / mass
    deviation = math.sqrt(solution.expect_survivors(lambda x: (x - mean) ** 2) / mass)
    return [f"The survivors at t_max: mass {mass:.8g}, mean position {mean:.6g}, deviation {deviation:.6g}."]
