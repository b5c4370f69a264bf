"""Runs a release's manual and examples on whichever symgen is imported, and gives what they found.

Each release has a folder, named for its commit. manual/ holds its pages' code blocks and examples/ its
examples, both unchanged; a file that is the same as in the release before is left out. results.json covers
all of the release's programs. It was written by the release itself, and is written again only to record more:

    PYTHONPATH=CHECKOUT_OF_3f30a36 python tests/release/replay.py 3f30a36
"""

import contextlib
import csv
import importlib
import inspect
import io
import json
import re
import runpy
import shlex
import shutil
import sys
import tempfile
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import sympy as sp
from click.testing import CliRunner
from sympy.core.function import AppliedUndef

import symgen
from symgen.cli._main import main

HERE = Path(__file__).resolve().parent
RELEASES = ("ddf006d", "3f30a36")  # the oldest first
ROWS_KEPT = 12
SPAN_WITH_NO_HORIZON = 100
# A solver's estimate of its own error is free to change.
NOT_RESULTS = {"error", "error_estimate"}
# The release's table of the copula stopped at 0.8, which was a fault. `model` compares it at fixed points.
COPULA_TABLE = {"u", "v", "copula", "density"}


def plain(value):
    """A result as JSON, or None for what is not a result."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, list | tuple):
        return [plain(entry) for entry in value[:: max(len(value) // ROWS_KEPT, 1)]]
    if isinstance(value, Mapping):
        entries = {key: plain(entry) for key, entry in value.items() if key not in NOT_RESULTS}
        return {key: entry for key, entry in entries.items() if entry is not None}
    if isinstance(value, sp.Expr):  # by value, since an equal formula may be written otherwise
        value = value.replace(
            lambda part: isinstance(part, AppliedUndef), lambda call: sp.exp(*call.args)
        ).doit()
        return float(
            value.subs({each: 0.3 + sum(map(ord, each.name)) % 17 / 20 for each in value.free_symbols})
        )
    members = {
        "Derivation": ("family", "structure", "gamma", "eta"),
        "Report": ("passed",),
        "Finding": ("status", "side", "behaviour", "coefficient", "gamma"),
        "Fit": ("parameters", "standard_errors", "log_likelihood", "aic", "bic", "converged"),
    }.get(type(value).__name__, ())
    if type(value).__name__ == "Solution":
        return _law(value)
    if type(value).__name__ == "Likelihood":
        return {"log_likelihood": float(value())}
    return plain({name: getattr(value, name, None) for name in members}) or None


def _law(solution):
    span = solution.t_max - solution.t0 if np.isfinite(solution.t_max) else SPAN_WITH_NO_HORIZON
    times = solution.t0 + span * np.geomspace(0.01, 1, ROWS_KEPT)
    return {
        kind: [getattr(solution, kind)(times, side).tolist() for side in solution.sides]
        for kind in ("pdf", "cdf")
    }


def _command(line):
    """The files that a command writes. Where it only prints numbers, it is asked for them as JSON too."""
    words = shlex.split(line.removeprefix("$ symgen"))
    if "--out" not in words and words[0] in ("solve", "joint", "fit", "sweep"):
        words += ["--out", "sweep.csv" if words[0] == "sweep" else f"{words[0]}.json"]
    before = set(Path().glob("*.*"))
    found = {"status": CliRunner().invoke(main, words, catch_exceptions=False).exit_code}
    for path in sorted(set(Path().glob("*.*")) - before):
        found[path.name] = path.stat().st_size > 0
        if path.suffix == ".json":
            table = json.loads(path.read_text("utf-8"))
            found[path.name] = {key: entry for key, entry in table.items() if key not in COPULA_TABLE}
        elif path.suffix == ".csv":
            header, *rows = csv.reader(path.read_text("utf-8").splitlines())
            columns = {
                name: [float(cell) if cell else "" for cell in cells] for name, *cells in zip(header, *rows)
            }
            found[path.name] = {"header": ",".join(header), **columns}
    return plain(found)


def page(path):
    """What each command wrote, each variable after the block that set it, and the numbers printed."""
    printed, found = [], {}
    names = {"print": lambda *values: printed.extend(v for v in values if isinstance(v, float | np.ndarray))}
    for number, (language, text) in enumerate(
        re.findall(r"```(\w+)\n(.*?)```", path.read_text("utf-8"), re.S)
    ):
        if language == "toml":
            Path(text.split()[1]).write_text(text, "utf-8")
        elif language == "console":
            found |= {line: _command(line) for line in text.replace("\\\n", "").splitlines()}
        else:
            before = dict(names)
            exec(text, names)
            # The loop's last finding depends on the order of the report, and the data are an input.
            fresh = {name for name in names if not name.startswith("__")} - {"finding", "data"}
            found[f"block {number}"] = plain(
                {n: names[n] for n in sorted(fresh) if names[n] is not before.get(n)}
                | {f"printed {k}": value for k, value in enumerate(printed)}
            )
            printed.clear()
    return found


def model(path):
    example = symgen.Model.from_file(path)
    found = {"family": example.derive().family, "solution": plain(example.solve())}
    if path.stem in ("brownian", "cosine", "ornstein_uhlenbeck"):
        law, first, second = example.joint(), [0.4, 1.0, 3.0], [2.0, 2.5, 0.8]
        found["joint"] = plain({"pdf": law.pdf(first, second), "cdf": law.cdf(first, second)})
        if path.stem == "brownian":
            found["copula"] = plain(law.copula([0.2, 0.5, 0.7], [0.6, 0.5, 0.3]))
    return found


def script(path):
    """The lines that it prints."""
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        runpy.run_path(str(path), run_name="__main__")
    return plain(printed.getvalue().splitlines())


def figures(path):
    """The pictures that it draws, and its table of errors, in which what is only rounding counts as zero."""
    names = runpy.run_path(str(path))
    names["draw"](Path("figures"))
    drawn = {picture.name: picture.stat().st_size > 0 for picture in sorted(Path("figures").iterdir())}
    errors = {name: np.sqrt(squares) for name, squares in names["mean_squared_errors"]().items()}
    return plain({"drawn": drawn, "root mean squared errors": errors})


def _arguments(function):
    own = inspect.signature(function).parameters.values()
    named = [each for each in own if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)]
    return {
        each.name: {
            **({"position": place} if each.kind != each.KEYWORD_ONLY else {}),
            **({"default": repr(each.default)} if each.default is not each.empty else {}),
        }
        for place, each in enumerate(named)
    }


def interface():
    """Every public name with its arguments, a standalone module's too, and every option of the command."""
    strip = symgen.Model(drift="mu", diffusion=1, lower=-1, upper=1, x0=0, t_max=2, parameters={"mu": 0})
    solver, report = strip.compile(gradients=True), strip.check()
    like = symgen.Likelihood(strip, [0.5, 0.7, 1.2], [1, 0, 1], target="numpy")
    objects = {
        "symgen": symgen,
        "generic": symgen.generic,
        "model": strip,
        "derivation": strip.derive(),
        "report": report,
        "finding": report.findings[0],
        "solver": solver,
        "solution": solver.solve(),
        "joint": solver.joint(),
        "gradient": solver.gradient(),
        "likelihood": like,
        "fit": like.fit({"mu": (-2, 2)}, starts=1),
    }
    found = {"Model": _arguments(symgen.Model), "Likelihood": _arguments(symgen.Likelihood)}
    for owner, each in objects.items():
        for name in dir(each):
            if not name.startswith("_"):
                member = getattr(each, name)
                found[f"{owner}.{name}"] = _arguments(member) if inspect.isroutine(member) else {}
    module = importlib.import_module(strip.generate("strip_solver.py", gradients=True).stem)
    for name in getattr(module, "__all__", ()):  # the first release had none
        member = getattr(module, name)
        found[f"module.{name}"] = _arguments(member) if inspect.isroutine(member) else {}
    for name in main.list_commands(None):
        options = main.get_command(None, name).params
        found[f"symgen {name}"] = {flag: True for option in options for flag in option.opts if flag[0] == "-"}
    return found


def _files(release, folder):
    """The release's files in that folder by name, with those that it kept from the releases before it."""
    releases = RELEASES[: RELEASES.index(release) + 1]
    return {
        path.relative_to(HERE / each / folder).as_posix(): path
        for each in releases
        for path in sorted((HERE / each / folder).rglob("*.*"))
        if path.suffix != ".pyc"
    }


def programs(release):
    """Each program's file by name. `interface` has none."""
    examples = {
        name: path
        for name, path in _files(release, "examples").items()
        if "/" not in name and path.suffix in (".toml", ".py")
    }
    return _files(release, "manual") | examples | {"interface": None}


def results(release):
    return json.loads((HERE / release / "results.json").read_text("utf-8"))


def _forget_modules():
    """Today's manual writes modules of the same names."""
    for name in ("my_solver", "tumour_solver", "strip_solver"):
        sys.modules.pop(name, None)


def run(release, name, folder):
    for example, path in _files(release, "examples").items():
        (copy := Path(folder, "examples", example)).parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(path, copy)
    sys.path.insert(0, str(folder))
    _forget_modules()
    try:
        with contextlib.chdir(folder):
            if name == "interface":
                return interface()
            if name.endswith(".md"):
                return page(programs(release)[name])
            read = model if name.endswith(".toml") else figures if name == "paper_figures.py" else script
            return read(Path(folder, "examples", name))
    finally:
        sys.path.remove(str(folder))
        _forget_modules()


if __name__ == "__main__":
    release, lines = sys.argv[1], []
    for name in programs(release):
        with tempfile.TemporaryDirectory() as folder:
            lines.append(f"{json.dumps(name)}: {json.dumps(run(release, name, folder))}")
    (HERE / release / "results.json").write_text("{\n" + ",\n".join(lines) + "\n}\n", "utf-8")
