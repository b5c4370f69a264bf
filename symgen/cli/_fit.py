"""`symgen fit`."""

import warnings
from pathlib import Path
from typing import Any

import click

from symgen._api import Model
from symgen._errors import ModelError
from symgen.cli import _common as common
from symgen.cli._fit_report import FitReport
from symgen.cli._outputs import Outputs
from symgen.cli._trials import TICKS_PER_SECOND, Columns, FileTrials, read_trials
from symgen.fit._design import in_natural_order
from symgen.fit._likelihood import MOST_STARTS, Likelihood
from symgen.fit._result import Fit, Fits
from symgen.model._record import boundaries
from symgen.model._values import located, number
from symgen.runtime.problem._arguments import checked_horizon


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
        labels={side: options[side] for side in common.SIDES},
        conditions=common.assignments("--condition", conditions, "NAME[=COLUMN]"),
        depends_on=common.assignments("--depends-on", options["depends_on"], "NAME=COLUMN"),
        where=common.assignments("--where", options["where"], "COLUMN=VALUE[,VALUE]"),
        window=(options["min_time"], options["max_time"]),
        **{key: options[key] for key in ("time", "side", "censored", "by", "time_unit", "signed", "unseen")},
    )


def _fitted(
    model: Model, trials: FileTrials, bounds: dict[str, Any], options: dict[str, Any]
) -> tuple[Fit | Fits, list[str]]:
    """The result, and warnings about the data."""
    # No warning of an unused column, if --where keeps only the rows with that parameter's default.
    defaults = {name.casefold(): value for name, value in model.parameters.items()}
    unused = [
        name for name, held in trials.unused.items() if held is None or held != defaults.get(name.casefold())
    ]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        like = Likelihood(
            model,
            trials.times,
            trials.sides,
            trials.conditions,
            options["delay"].split(":") if ":" in options["delay"] else options["delay"],
            options["lapse"],
            data=dict.fromkeys(unused),
            depends_on=trials.depends_on,
            window=None if options["unconditioned"] else (options["min_time"], options["max_time"]),
            **{key: options[key] for key in ("unseen", "tol", "target")},
            censored=trials.censored,
        )
        notes = [
            *trials.notes,
            *(str(warning.message) for warning in caught if warning.category is UserWarning),
        ]
        search = {key: options[key] for key in ("starts", "seed", "workers")}
        result = like.fit(bounds, by=trials.subjects, progress=True, **search)
    if trials.failed:
        every = {**result, **{label: ModelError(fault) for label, fault in trials.failed.items()}}
        result = Fits({label: every[label] for label in sorted(every, key=in_natural_order)})
    return result, notes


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
@click.option(
    "--time-unit",
    type=click.Choice(list(TICKS_PER_SECOND)),
    default="s",
    help="ms divides the file's times by 1000. All other options stay in the model's unit.",
)
@click.option("--signed", is_flag=True, help="A negative time stands for the lower side.")
@click.option("--side", metavar="COLUMN", help="[default: side, choice, response or correct]")
@click.option("--upper", metavar="LABEL", help="How the file writes the upper side.  [default: upper or 1]")
@click.option("--lower", metavar="LABEL", help="And the lower side.  [default: lower or 0]")
@click.option("--censored", metavar="COLUMN", help="1 for a trial that had not ended at its time.")
@click.option(
    "--condition", multiple=True, metavar="NAME[=COLUMN]", help="A parameter with one value per trial."
)
@click.option(
    "--depends-on", multiple=True, metavar="NAME=COLUMN", help="A parameter with one value per label."
)
@click.option("--by", metavar="COLUMN", help="A separate fit for each label, such as each subject.")
@click.option("--where", multiple=True, metavar="COLUMN=A[,B]", help="Keep only these rows.")
@click.option("--min-time", type=float, help="Keep only later trials, and condition on that.")
@click.option("--max-time", type=float, help="Keep only earlier trials, and condition on that.")
@click.option("--unconditioned", is_flag=True, help="Only leave those trials out, which biases the fit.")
@click.option(
    "--delay", default="0", metavar="FORMULA|LOW:HIGH", help="Added to the exit time; or a uniform range."
)
@click.option(
    "--lapse", default="0", metavar="FORMULA", help="The share of trials spread evenly.  [default: 0]"
)
@click.option("--unseen", type=click.Choice(common.SIDES), help="Go/no-go: the side that gives no response.")
@click.option(
    "--starts", type=click.IntRange(1, MOST_STARTS), help="Of the search.  [default: until enough agree]"
)
@click.option("--seed", type=click.IntRange(0), default=0, show_default=True, help="For choosing them.")
@common.workers_option
@common.set_option
@common.t_max_option
@common.tol_option(1e-9)
@common.target_option(None)
@common.out_option("Write the estimates as CSV (or .json).")
@common.plot_option("the fitted densities over the data")
@common.json_option
def fit(model_file: Path, data_file: Path, out: Path | None, plot: Path | None, **options: Any) -> None:
    """Fit a model's parameters to observed times and sides, by maximum likelihood.

    The exit status is 1 if a fit did not converge.

    \b
    Example:
      symgen fit decision.toml trials.csv --condition coh --delay ndt --lapse 0.02 \\
          --fit k=0:20 --fit B=0.3:3 --fit ndt=0:0.4 --plot fit.png
    """
    model = common.load_model(model_file, options["settings"], options["t_max"])
    bounds, columns = _bounds(options["ranges"]), _columns(options)
    if options["workers"] and not options["by"]:
        raise ModelError("--workers shares out the fits of --by. Give that, or leave it out.")
    with Outputs([model_file, data_file], out, plot) as outputs:
        with common.about(model_file):
            t_max = checked_horizon(model.t_max, model.t0)
        with common.about(data_file):
            trials = read_trials(data_file, columns, tuple(boundaries(model)), model.t0, t_max)
        with common.about(model_file):
            report = FitReport(model.name, data_file, trials, *_fitted(model, trials, bounds, options))
        content = common.json_text(report.as_json())
        if outputs.wants_json:
            outputs.text(content)
        else:
            outputs.table(*report.table())
        verdict = "" if report.succeeded or trials.subjects else " (not converged)"
        outputs.figure(report.draw, f"{model.name}, fitted to {data_file.name}{verdict}")
    common.say(
        content.rstrip() if options["as_json"] else "\n".join([report.summary(), *common.written(out, plot)])
    )
    for note in report.warnings():
        click.echo(f"Warning: {common.printable(note)}", err=True)
    if not report.succeeded:
        raise SystemExit(1)
