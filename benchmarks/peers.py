"""Time against measured error: symgen, PyDDM and the rectangle rule."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks import pyddm_peer, rectangle
from benchmarks.problems import PROBLEMS
from benchmarks.timing import print_table, seconds_each

TARGETS = ("numba", "numpy")
_TOLERANCES = (1e-4, 1e-5, 1e-6, 1e-8, 1e-10)
_STEPS = {"PyDDM": (0.005, 0.002, 0.001), "rectangle": (0.02, 0.005, 0.002, 0.001)}


class Point(NamedTuple):
    seconds: float
    error: float


Points = dict[tuple[str, float], Point]


def _symgen(solve: Callable, tol: float, mu: float) -> object:
    return solve(tol=tol, mu=mu)


def measure(name: str) -> Points:
    problem, rivals, errors = PROBLEMS[name], {}, {}
    for target in TARGETS:
        for tol in _TOLERANCES:
            rivals[target, tol] = call = partial(_symgen, problem.model.compile(target).solve, tol)
            errors[target, tol] = problem.error(
                problem.times, partial(call(problem.default).pdf, problem.times)
            )
    peers = {("PyDDM", step): pyddm_peer.solver(name, step) for step in _STEPS["PyDDM"]}
    peers |= {
        ("rectangle", step): partial(rectangle.solve, name, problem.model.t_max, step)
        for step in _STEPS["rectangle"]
    }
    for key, peer in peers.items():
        if peer is not None:
            times, densities = peer(problem.default)
            rivals[key], errors[key] = peer, problem.error(times, densities.__getitem__)
    return {
        key: Point(seconds, errors[key]) for key, seconds in seconds_each(rivals, problem.default).items()
    }


def _seconds_at(points: Points, method: str, error: float) -> float:
    """Read off the method's curve, between its two nearest points."""
    own = np.log(
        sorted((point.error, point.seconds) for (name, _), point in points.items() if name == method)
    )
    return float(np.exp(np.interp(np.log(error), *own.T)))


def _plot(results: dict[str, Points], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(12, 6.5), layout="constrained")
    axes = figure.subplots(2, 3).ravel()
    for ax, (name, points) in zip(axes, results.items()):
        for colour, method in enumerate((*TARGETS, *_STEPS)):
            if own := [
                (point.error, 1e3 * point.seconds) for key, point in points.items() if key[0] == method
            ]:
                ax.loglog(
                    *zip(*own),
                    "o-",
                    color=f"C{colour}",
                    label=f"symgen, {method}" if method in TARGETS else method,
                )
        ax.set(title=name, xlabel="measured error, over the peak", ylabel="time of a solve, ms")
        ax.invert_xaxis()
    axes[-1].legend(*axes[0].get_legend_handles_labels(), loc="center")
    axes[-1].set_axis_off()
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=80)
    print(f"\nWrote {path}")


def main() -> None:
    results = {name: measure(name) for name in PROBLEMS}
    shown = [(target, tol) for target in TARGETS for tol in (1e-6, 1e-10)]
    shown += [(method, step) for method in _STEPS for step in (0.005, 0.001)]
    rows = [
        [f"{method}, {'tol' if method in TARGETS else 'step'} {setting:g}"]
        + [
            f"{1e3 * p.seconds:.3g} ms, {p.error:.0e}" if (p := points.get((method, setting))) else "-"
            for points in results.values()
        ]
        for method, setting in shown
    ]
    print_table("Time of a solve, and its measured error", ["", *results], rows)
    points = results["collapsing"]
    ratios = {
        "`collapsing` at tol=1e-6: times faster than PyDDM's default grid": lambda target: (
            points["PyDDM", 0.005].seconds / points[target, 1e-6].seconds
        ),
        "`leaky-collapsing`, likewise": lambda target: (
            results["leaky-collapsing"]["PyDDM", 0.005].seconds
            / results["leaky-collapsing"][target, 1e-6].seconds
        ),
        "`collapsing` at a measured 1e-6: times faster than the rectangle rule": lambda target: (
            _seconds_at(points, "rectangle", 1e-6) / _seconds_at(points, target, 1e-6)
        ),
        "tol=1e-10 over tol=1e-6, the worst of the five": lambda target: max(
            own[target, 1e-10].seconds / own[target, 1e-6].seconds for own in results.values()
        ),
    }
    print_table(
        "Ratios",
        ["", *TARGETS],
        [[label, *(f"{ratio(target):.3g}" for target in TARGETS)] for label, ratio in ratios.items()],
    )
    _plot(results, Path("out/benchmark.png"))
