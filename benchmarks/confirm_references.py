"""Confirms the values in tests/reference/ with the generic solvers, which use no generated code.

python -m benchmarks.confirm_references [WORD ...]     only the problems whose names hold a word

The generic solvers take no boundary that jumps and give no survivors' density. Those are confirmed by the
eigenfunctions in strip_modes.py. Haug's prices are confirmed to the 3e-4 that his table is good to.
"""

import json
import sys
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
from scipy.stats import norm

from benchmarks.strip_modes import Stages
from symgen import AccuracyError, Model, ModelError, Solution, generic

FOLDER = Path(__file__).parent.parent / "tests/reference"
TOL = 1e-8
HAUG_TOL = 3e-4
LONG = 300  # the slowest of the endless problems decays as exp(-t/8), which is 5e-17 by then
LATEST_QUANTILE = 1e4  # Brownian motion has reached -1 with probability 0.99 by t = 6366
# The trapezoid rule on a normal variable errs by exp(-2 pi^2 / (step^2 (1 + spread^2 t))) < 1e-10.
NORMAL_STEP = 0.35
NORMAL_NODES = NORMAL_STEP * np.arange(-19, 20)

# Each route gives its name and the largest difference, on the scale of tol.
Outcome = tuple[str, float]


def _difference(found: object, expected: object) -> float:
    return float(np.abs(np.subtract(found, expected)).max())


def _density_difference(pdf: Callable, problem: dict) -> float:
    expected = problem["pdf"]
    found = [pdf(problem["times"], side) for side in expected]
    return _difference(found, list(expected.values())) / np.max(list(expected.values()))


def by_forward_equation(problem: dict) -> Outcome:
    solution = generic.kolmogorov(Model(**problem["model"]), TOL / 2, **problem.get("inputs", {}))
    masses = [solution.probability(side) - mass for side, mass in problem.get("probability", {}).items()]
    return "kolmogorov", np.abs([_density_difference(solution.pdf, problem), *masses]).max()


def by_averaging(problem: dict) -> Outcome:
    keys = dict(problem["model"])
    (name,) = keys.pop("random")
    model, weights = Model(**keys, parameters={name: 0}), NORMAL_STEP * norm.pdf(NORMAL_NODES)
    solutions = [
        generic.kolmogorov(model.with_parameters(**{name: node}), min(TOL / (10 * weight), 1e-3))
        for node, weight in zip(NORMAL_NODES, weights)
    ]

    def pdf(times: list[float], side: str) -> np.ndarray:
        return weights @ [solution.pdf(times, side) for solution in solutions]

    return "kolmogorov, averaged", _density_difference(pdf, problem)


def by_long_horizon(problem: dict) -> Outcome:
    solution, ratios = generic.laplace(Model(**problem["model"]), t_max=LONG, tol=1e-12), []
    for side, probability in problem["probability"].items():
        mass, first, second = (solution.expect(lambda t, k=k: t**k, side) for k in range(3))
        mean, std = first / mass, np.sqrt(second / mass - (first / mass) ** 2)
        ratios += [mass / probability, mean / problem["mean"][side], std / problem["std"][side]]
    return f"laplace, to t = {LONG}", _difference(ratios, 1)


def by_modes(problem: dict) -> Outcome:
    stages = Stages(Model(**problem["model"]))
    atoms = {(time, side): mass for time, side, mass in problem["atoms"]}
    survivors = problem["survivors"]
    differences = [
        _density_difference(stages.pdf, problem),
        _difference(stages.survival, problem["survival"]),
        _difference(stages.survivors(np.array(survivors["x"])), survivors["pdf"]) / max(survivors["pdf"]),
        *(_difference(stages.atoms.get(key, 0), atoms.get(key, 0)) for key in {*atoms, *stages.atoms}),
    ]
    return "eigenfunctions (no generic solver)", np.max(differences)


def by_restarting(problem: dict) -> Outcome:
    """The density of the first hit, times that of going on from there to the other boundary."""
    keys, found = problem["model"], []
    model = Model(**keys)

    def level(side: str, time: float) -> float:
        formula = getattr(model, side)
        return float(formula.subs(dict.fromkeys(formula.free_symbols, time)))

    def towards(side: str, x0: float, t0: float = 0) -> Model:
        own = "upper" if level(side, t0) > x0 else "lower"
        return Model(**keys | {"lower": None, "upper": None, own: keys[side], "x0": x0, "t0": t0})

    is_between = level("lower", 0) < keys["x0"]
    first = generic.kolmogorov(model if is_between else towards("lower", keys["x0"]), TOL / 10)
    for point in problem["points"]:
        (early, side), (late, other) = sorted(zip(point, ("lower", "upper")))
        if is_between or side == "lower":
            onward = generic.kolmogorov(towards(other, level(side, early), early), TOL / 10)
            found.append(first.pdf(early, side if is_between else None) * onward.pdf(late))
        else:
            found.append(0.0)
    differences = [_difference(found, problem["pdf"]) / max(problem["pdf"])]
    if "cdf" not in problem:
        return "kolmogorov, restarted", differences[0]

    # Nothing in this model depends on time, so one passage each way serves for every first hit.
    invert = partial(generic.laplace, t_max=LATEST_QUANTILE)
    first, opposite = invert(model), {"lower": "upper", "upper": "lower"}
    across = {side: invert(towards(other, level(side, 0))) for side, other in opposite.items()}
    alone = [invert(towards(side, keys["x0"])) for side in opposite]

    def cdf(*times: float) -> float:
        return sum(
            first.expect(
                lambda t, s=side, end=end: (t < min(times)) * across[s].cdf(np.maximum(end - t, 0)), side
            )
            for side, end in zip(("upper", "lower"), times)
        )

    copula = [cdf(*map(Solution.quantile, alone, point)) for point in problem["copula_points"]]
    differences.append(_difference([cdf(*point) for point in problem["points"]], problem["cdf"]))
    differences.append(_difference(copula, problem["copula"]))
    return "kolmogorov and laplace, restarted", np.max(differences)


def by_parity(table: dict) -> Outcome:
    """A knock-out call is a plain call, less the plain call that is left when a barrier is hit."""
    spot, strike, rate, carry = (table[key] for key in ("spot", "strike", "rate", "carry"))

    def call(price: np.ndarray, time: np.ndarray, row: dict) -> np.ndarray:
        left = np.maximum(row["T"] - time, 1e-300)
        forward, spread = price * np.exp(carry * left), row["sigma"] * np.sqrt(left)
        centre = np.log(forward / strike) / spread
        return forward * norm.cdf(centre + spread / 2) - strike * norm.cdf(centre - spread / 2)

    prices = []
    for row in table["rows"]:
        barriers = {"lower": (row["L"], row["delta_lower"]), "upper": (row["U"], row["delta_upper"])}
        levels = {side: f"{start}*exp({growth}*t)" for side, (start, growth) in barriers.items()}
        model = Model(drift=f"{carry}*x", diffusion=f"{row['sigma']}*x", x0=spot, t_max=row["T"], **levels)
        exits = generic.kolmogorov(model, 1e-6)
        lost = sum(
            exits.expect(lambda t, b=start, g=growth, row=row: call(b * np.exp(g * t), t, row), side)
            for side, (start, growth) in barriers.items()
        )
        prices.append(np.exp(-rate * row["T"]) * (call(spot, 0, row) - lost))
    return "kolmogorov, by in-out parity", _difference(prices, [row["call"] for row in table["rows"]])


WIDER_ROUTES = {
    "closed-form": by_forward_equation,
    "inputs": by_forward_equation,
    "random": by_averaging,
    "moments": by_long_horizon,
    "jumps": by_modes,
    "survivors": by_modes,
}


def confirmations() -> Iterator[tuple[str, Callable[[], Outcome], float]]:
    """Each problem's name, its route and the difference allowed."""
    for path in sorted(FOLDER.glob("*.json")):
        content = json.loads(path.read_text("utf-8"))
        if path.stem == "haug_calls":
            yield path.stem, partial(by_parity, content), HAUG_TOL
            continue
        for problem in content:
            routes = {"exit_densities": by_forward_equation, "joint_densities": by_restarting}
            route = routes.get(path.stem) or WIDER_ROUTES[problem["topic"]]
            yield f"{path.stem}/{problem['id']}", partial(route, problem), TOL


def main(*words: str) -> int:
    verdicts = []
    for name, route, allowed in confirmations():
        if words and not any(word in name for word in words):
            continue
        try:
            method, difference = route()
        except (AccuracyError, ModelError) as refusal:
            method, difference = f"refused: {refusal}", np.nan
        verdicts.append(difference <= allowed)
        print(f"{name:42}{difference:8.0e}  {'' if verdicts[-1] else 'NOT CONFIRMED  '}{method}", flush=True)
    print(f"{sum(verdicts)} of {len(verdicts)} confirmed")
    return 0 if verdicts and all(verdicts) else 1


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
