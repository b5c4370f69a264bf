"""`symgen fit`."""

import warnings
from pathlib import Path
from typing import Any

import click

from symgen._errors import ModelError
from symgen.cli import _common as common
from symgen.cli._outputs import Outputs
from symgen.cli._trials import Columns, account, read_trials
from symgen.fit._likelihood import Likelihood
from symgen.model._record import boundaries
from symgen.model._values import located, number
from symgen.runtime.cases._arguments import checked_horizon


def _bounds(texts: tuple[str, ...]) -> dict[str, Any]:
    bounds = {}
    for name, text in common.assignments("--fit", texts, "NAME=LOW:HIGH").items():
        with located(f"--fit {name}"):
            if text.count(":") != 1:
                raise ModelError(f"{text!r} is not a range. Write LOW:HIGH.")
            bounds[name] = tuple(map(number, text.split(":")))
    return bounds


def _columns(options: dict[str, Any]) -> Columns:
    conditions = (text if "=" in text else f"{text}={text}" for text in options["condition"])
    return Columns(
        options["time"],
        options["side"],
        {side: options[side] for side in ("lower", "upper") if options[side] is not None},
        options["censored"],
        common.assignments("--condition", conditions, "NAME[=COLUMN]"),
        common.assignments("--where", options["where"], "COLUMN=VALUE"),
        (options["min_time"], options["max_time"]),
    )


def _number_or_name(text: str) -> float | str:
    return text if text.isidentifier() else number(text)


@click.command(short_help="Fit a model to observed times and sides.")
@common.model_argument
@click.argument("data_file", metavar="DATA.csv", type=common.FILE)
@click.option(
    "--fit",
    "ranges",
    multiple=True,
    required=True,
    metavar="NAME=LOW:HIGH",
    help="A parameter to fit. May be repeated.",
)
@click.option("--time", metavar="COLUMN", help="[default: rt, time or t]")
@click.option("--side", metavar="COLUMN", help="[default: side, choice, response or correct]")
@click.option("--upper", metavar="LABEL", help="How the file writes the upper side.  [default: upper or 1]")
@click.option("--lower", metavar="LABEL", help="And the lower side.  [default: lower or 0]")
@click.option("--censored", metavar="COLUMN", help="1 for a trial that had not ended at its time.")
@click.option(
    "--condition", multiple=True, metavar="NAME[=COLUMN]", help="A parameter with one value per trial."
)
@click.option("--where", multiple=True, metavar="COLUMN=VALUE", help="Keep only these rows.")
@click.option("--min-time", type=float, help="Keep only later trials.")
@click.option("--max-time", type=float, help="Keep only earlier trials.")
@click.option("--delay", default="0", metavar="NUMBER|NAME", help="Added to the exit time.")
@click.option(
    "--lapse", default="0", metavar="NUMBER|NAME", help="The share of trials spread evenly.  [default: 0]"
)
@click.option(
    "--starts", type=click.IntRange(1, 1000), default=4, show_default=True, help="Starts of the optimiser."
)
@click.option("--seed", type=click.IntRange(0), default=0, show_default=True, help="For choosing them.")
@common.set_option
@common.t_max_option
@common.tol_option(1e-9)
@common.target_option(None)
@common.out_option("Write the estimates as CSV (or .json).")
@common.plot_option("the fitted densities over the data")
@common.json_option
def fit(model_file: Path, data_file: Path, out: Path | None, plot: Path | None, **options: Any) -> None:
    """Fit a model's parameters to observed times and sides, by maximum likelihood.

    \b
    Example:
      symgen fit decision.toml trials.csv --condition coh --delay ndt --lapse 0.02 \\
          --fit k=0:20 --fit B=0.3:3 --fit ndt=0:0.4 --plot fit.png
    """
    model = common.load_model(model_file, options["settings"], options["t_max"])
    bounds, columns, starts = _bounds(options["ranges"]), _columns(options), options["starts"]
    with Outputs([model_file, data_file], out, plot) as outputs:
        with common.about(model_file):
            t_max = checked_horizon(model.t_max, model.t0)
        with common.about(data_file):
            trials = read_trials(data_file, columns, list(boundaries(model)), model.t0, t_max)
        with (
            common.about(model_file),
            common.progress_bar("Compiling", starts) as update,
            warnings.catch_warnings(record=True) as caught,
        ):
            warnings.simplefilter("always", UserWarning)
            nuisance = [_number_or_name(options[key]) for key in ("delay", "lapse")]
            like = Likelihood(
                model,
                trials.times,
                trials.sides,
                trials.conditions,
                *nuisance,
                censored=trials.censored,
                tol=options["tol"],
                target=options["target"],
            )
            result = like.fit(
                bounds,
                starts=starts,
                seed=options["seed"],
                progress=lambda start, best: update(
                    completed=start, description=f"Log-likelihood {best:.3f}"
                ),
            )
        notes = [str(warning.message) for warning in caught if warning.category is UserWarning]
        keys = ("parameters", "standard_errors", "log_likelihood", "aic", "bic", "on_bound", "converged")
        facts = {"trials": len(trials.times), "left_out": dict(trials.left_out), "warnings": notes}
        content = common.json_text(
            {"name": model.name, **{key: getattr(result, key) for key in keys}, **facts}
        )
        if outputs.wants_json:
            outputs.text(content)
        else:
            rows = zip(result.parameters, result.parameters.values(), result.standard_errors.values())
            outputs.table(["parameter", "estimate", "standard_error"], rows)
        outputs.figure(
            lambda figure: result.plot(figure.add_subplot()), f"{model.name}, fitted to {data_file.name}"
        )
    for note in notes:
        click.echo(f"Warning: {note}", err=True)
    count = trials.left_out.total()
    dropped = f"{count:,} {'row' if count == 1 else 'rows'} left out" + (
        f": {account(trials.left_out)}" if trials.left_out else ""
    )
    common.say(
        content.rstrip()
        if options["as_json"]
        else f"{len(trials.times):,} trials from {data_file}; {dropped}.\n\n{result}"
    )
