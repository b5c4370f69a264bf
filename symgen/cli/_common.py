"""What the commands share: their options, the model they name, and how they print."""

import json
import math
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import click

from symgen._api import Model
from symgen._errors import AccuracyError, ModelError
from symgen._extras import MissingExtraError
from symgen._solver import TARGETS
from symgen.cli._outputs import check_ending, is_stdout
from symgen.model._values import located, number
from symgen.runtime.problem._arguments import checked_horizon

FILE = click.Path(path_type=Path)
SIDES = ("lower", "upper")

model_argument = click.argument("model_file", metavar="MODEL.toml", type=FILE)
set_option = click.option(
    "--set", "settings", multiple=True, metavar="NAME=VALUE", help="Set a parameter. May be repeated."
)
t_max_option = click.option("--t-max", metavar="TIME", help="The horizon, or inf.  [default: the model's]")
workers_option = click.option(
    "--workers", type=click.IntRange(1, 1024), help="Threads.  [default: every core on the numba target]"
)
json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON in place of the summary.")


def tol_option(default: float = 1e-8) -> Callable:
    return click.option(
        "--tol", type=float, default=default, show_default=True, help="The accuracy, from 1e-2 to 1e-12."
    )


def target_option(default: str | None = "numpy") -> Callable:
    shown = default or "the fastest installed"
    return click.option("--target", type=click.Choice(TARGETS), default=default, help=f"[default: {shown}]")


def out_option(text: str) -> Callable:
    """`text` is the option's help. The file endings that it names are the formats that are accepted."""
    offered = re.findall(r"\.[a-z]+", text)
    return click.option(
        "--out",
        type=FILE,
        metavar="FILE",
        help=text,
        callback=lambda _, __, path: check_ending(path, offered),
    )


def plot_option(text: str) -> Callable:
    return click.option("--plot", type=FILE, metavar="FILE", help=f"Draw {text} (.png, .pdf, .svg).")


def algebra_option(name: str) -> Callable:
    text = f"Your own {name}, for one boundary or for both. May be repeated."
    return click.option(f"--{name}", multiple=True, metavar="[SIDE=]FORMULA", help=text)


def assignments(option: str, texts: Iterable[str], form: str = "NAME=VALUE") -> dict[str, str]:
    """The NAME=VALUE pairs of a repeated option. `form` is how an error says to write one."""
    pairs: dict[str, str] = {}
    for text in texts:
        name, equals, value = (part.strip() for part in text.partition("="))
        if not (equals and name and value):
            raise ModelError(f"{option} {text!r} is not understood. Write {option} {form}.")
        if name in pairs:
            raise ModelError(f"{option} gives {name} twice. Keep one.")
        pairs[name] = value
    return pairs


def _by_side(model: Model, texts: Iterable[str]) -> dict[str, str]:
    """From [SIDE=]FORMULA: a formula with no side is for every boundary that the model has."""
    formulas = {}
    for text in texts:
        side, equals, formula = text.partition("=")
        if equals and side.strip().isidentifier():
            formulas[side.strip()] = formula
        else:
            formulas |= {side: text for side in SIDES if getattr(model, side) is not None}
    return formulas


@contextmanager
def about(path: Path) -> Iterator[None]:
    """Names the file in any error from the block."""
    try:
        yield
    except MissingExtraError:
        raise
    except (ModelError, AccuracyError) as error:
        raise type(error)(f"{path}: {error}") from None


def load_model(
    path: Path, settings: Iterable[str], t_max: str | None = None, **algebra: Iterable[str]
) -> Model:
    model = Model.from_file(path)
    with about(path):
        if values := assignments("--set", settings):
            with located("--set"):
                model = model.with_parameters(**values)
        if t_max is not None:
            with located("--t-max"):
                is_infinite = t_max.strip().lower() in ("inf", "+inf", "infinity")
                model = model._replaced(
                    t_max=math.inf if is_infinite else checked_horizon(number(t_max), model.t0)
                )
        return (
            model._with_algebra(**{key: _by_side(model, texts) for key, texts in algebra.items()})
            if algebra
            else model
        )


def printable(text: str) -> str:
    """Escapes control characters, so that text from a file cannot move the cursor or recolour a terminal."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)


def say(text: str) -> None:
    """Prints the summary: on standard error if `--out` has taken standard output."""
    options = click.get_current_context().params
    click.echo(printable(text), err=is_stdout(options.get("out")) and not options.get("as_json"))


def _with_nulls(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _with_nulls(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_with_nulls(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def json_text(content: Any) -> str:
    """JSON has no NaN, so a missing number is null."""
    return json.dumps(_with_nulls(content), allow_nan=False) + "\n"


def heading(model: Model) -> str:
    values = ", ".join(f"{name} = {value:g}" for name, value in model.parameters.items())
    return " ".join(model.name.split()) + (f" ({values})" if values else "")


def opening_lines(model: Model, t0: float, t_max: float, tol: float, error: float) -> list[str]:
    """With which the summary of a solution begins."""
    return [
        heading(model),
        f"From t = {t0:.15g} to {t_max:.15g}; tol {tol:g}, estimated error {error:.1e}.",
        "",
    ]


def opening_facts(model: Model, t0: float, t_max: float | str, tol: float, error: float) -> dict[str, Any]:
    """The same for JSON."""
    parameters = dict(model.parameters)
    return {
        "name": model.name,
        "parameters": parameters,
        "t0": t0,
        "t_max": t_max,
        "tol": tol,
        "error": error,
    }


def written(*paths: Path | None) -> list[str]:
    names = [str(path) for path in paths if path and not is_stdout(path)]
    return ["", f"Wrote {' and '.join(names)}"] if names else []


def points_option(default: int, most: int, text: str) -> Callable:
    return click.option(
        "--points", type=click.IntRange(2, most), default=default, show_default=True, help=text
    )
