"""Runs the first release's manual and examples on whichever symgen is imported, and gives what they found.

manual/ holds its pages' code blocks and examples/ its examples, both unchanged. results.json was written
by the release itself, and is written again only to record more:

    PYTHONPATH=CHECKOUT_OF_ddf006d python tests/release/replay.py
"""

import contextlib
import csv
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
from functools import partial
from pathlib import Path

import numpy as np
import sympy as sp
from click.testing import CliRunner
from sympy.core.function import AppliedUndef

import symgen
from symgen.cli._main import main

HERE = Path(__file__).resolve().parent
ROWS_KEPT = 12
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
        "Derivation": ("family", "gamma", "eta"),
        "Report": ("passed",),
        "Finding": ("status", "side", "behaviour", "coefficient", "gamma"),
        "Fit": ("parameters", "standard_errors", "log_likelihood", "aic", "bic", "converged"),
    }.get(type(value).__name__, ())
    if type(value).__name__ == "Solution":
        return _densities(value)
    return plain({name: getattr(value, name) for name in members}) or None


def _densities(solution):
    times = solution.t0 + (solution.t_max - solution.t0) * np.geomspace(0.01, 1, ROWS_KEPT)
    return {
        kind: [getattr(solution, kind)(times, side).tolist() for side in solution.sides]
        for kind in ("pdf", "cdf")
    }


def _command(line):
    """The files that a command writes. Where it only prints numbers, it is asked for them as JSON too."""
    words = shlex.split(line.removeprefix("$ symgen"))
    if "--out" not in words and words[0] in ("solve", "joint", "fit"):
        words += ["--out", f"{words[0]}.json"]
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
    """What each command wrote, and each variable after the block that set it."""
    names, found = {}, {}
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
            fresh = set(names) - {"__builtins__", "finding", "data"}
            found[f"block {number}"] = plain(
                {n: names[n] for n in sorted(fresh) if names[n] is not before.get(n)}
            )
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
    """Every public name with its arguments, and every option of the command."""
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
    for name in main.list_commands(None):
        options = main.get_command(None, name).params
        found[f"symgen {name}"] = {flag: True for option in options for flag in option.opts if flag[0] == "-"}
    return found


PROGRAMS = {
    **{path.name: partial(page, path) for path in sorted(HERE.glob("manual/*.md"))},
    **{path.name: partial(model, path) for path in sorted(HERE.glob("examples/*.toml"))},
    **{
        name: partial(script, HERE / "examples" / name)
        for name in ("double_binary.py", "simulate_decisions.py")
    },
    "interface": interface,
}


def run(name, folder):
    shutil.copytree(HERE / "examples", Path(folder, "examples"))
    sys.path.insert(0, str(folder))
    sys.modules.pop("tumour_solver", None)  # today's tutorial may write a module of the same name
    try:
        with contextlib.chdir(folder):
            return PROGRAMS[name]()
    finally:
        sys.path.remove(str(folder))
        sys.modules.pop("tumour_solver", None)


if __name__ == "__main__":
    lines = []
    for name in PROGRAMS:
        with tempfile.TemporaryDirectory() as folder:
            lines.append(f"{json.dumps(name)}: {json.dumps(run(name, folder))}")
    (HERE / "results.json").write_text("{\n" + ",\n".join(lines) + "\n}\n", "utf-8")
