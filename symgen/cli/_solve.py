"""`symgen generate`, `symgen solve` and `symgen joint`."""

import re
import shlex
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click
import numpy as np

from symgen._errors import AccuracyError
from symgen._solver import module_text, write_module
from symgen.cli import _common as common
from symgen.cli._outputs import Outputs, check_distinct
from symgen.runtime._joint import JointLaw
from symgen.runtime._solution import Solution

_SIDES = ("lower", "upper")
MAX_POINTS = 1_000_000


def _points_option(default: int, most: int, text: str) -> Callable:
    return click.option(
        "--points", type=click.IntRange(2, most), default=default, show_default=True, help=text
    )


@click.command(short_help="Write a solver module that runs without symgen.")
@common.model_argument
@common.set_option
@common.t_max_option
@common.target_option()
@common.algebra_option("gamma")
@common.algebra_option("eta")
@click.option("--gradients", is_flag=True, help="Add a function for derivatives in the parameters.")
@common.out_option("The module to write.  [default: MODEL_solver.py]")
@click.option("--force", is_flag=True, help="Replace a file that symgen did not write, or that was edited.")
def generate(
    model_file: Path,
    settings: tuple[str, ...],
    t_max: str | None,
    target: str,
    gradients: bool,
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
    given = {
        "set": settings,
        "t-max": [t_max] if t_max else [],
        **algebra,
        "target": [target],
        "out": [out.name],
    }
    words = [word for option, values in given.items() for value in values for word in (f"--{option}", value)]
    command = shlex.join(["symgen", "generate", model_file.name, *words, *["--gradients"] * gradients])
    with common.about(model_file):
        text = module_text(model, target, gradients, command)
    write_module(out, text, force)
    common.say(f"Wrote {out}: a {target} solver for {' '.join(model.name.split())}.")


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
@common.t_max_option
@common.tol_option()
@common.target_option()
@_points_option(501, MAX_POINTS, "Evenly spaced times in the table and the JSON.")
@common.out_option("Write t, pdf_lower, pdf_upper, cdf_lower, cdf_upper as CSV (or .json).")
@common.plot_option("the densities")
@common.json_option
def solve(
    model_file: Path,
    settings: tuple[str, ...],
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
    with Outputs([model_file], out, plot) as outputs:
        with common.about(model_file):
            solution = model.compile(target).solve(tol=tol)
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
    common.say("\n".join([common.heading(model), accuracy, "", *_summary(solution), *_written(out, plot)]))


def _written(*paths: Path | None) -> list[str]:
    names = [str(path) for path in paths if path]
    return ["", f"Wrote {' and '.join(names)}"] if names else []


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
@_points_option(51, 1000, "Points along each axis in the table and the JSON.")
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
    common.say("\n".join([*lines, *_written(out, plot)]))
