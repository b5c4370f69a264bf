"""Laplace transforms of the exit densities of a time-homogeneous process with constant boundaries.

Let u and v be the increasing and the decreasing solution of the backward equation (`_fundamental.py`), and
g_i the transform, in t - t0, of the density of leaving through the boundary S_i. For w = u and for w = v, the
strong Markov property gives (Darling and Siegert, 1953)

    w(x0) = g_lower w(S_lower) + g_upper w(S_upper).

As functions of the start, three other transforms are multiples of u or v, and may take the place of w: those
of a boundary's hitting density, of the mass beyond it, and of the transition density at a point beyond it.
These are the representations of Sacerdote, Telve and Zucca, "Joint densities of first hitting times of a
diffusion process through two time dependent boundaries", which `representation_residual` compares.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import sympy as sp

from symgen._errors import AccuracyError, ModelError
from symgen.derive._algebra import without
from symgen.derive._derivation import DerivationRecord, derive
from symgen.derive._fundamental import Basis, in_mpmath, linear_basis, radial_basis, rate
from symgen.model._precision import at_digits, mp
from symgen.model._record import (
    FrozenMap,
    ModelRecord,
    boundaries,
    default_values,
    field_values,
    require_values,
)
from symgen.model._start import is_negative_at_start, require_moderate, value_at_start
from symgen.model._symbols import t, x
from symgen.model._unwatched import may_be_infinite

# The boundaries, the start, and for each boundary any point on or beyond it.
LEVELS = {side: sp.Symbol(f"_{side}", real=True) for side in ("lower", "upper")}
OUTSIDE = {side: sp.Symbol(f"_beyond_{side}", real=True) for side in ("lower", "upper")}
start = sp.Symbol("_start", real=True)
source = sp.Symbol("_source", real=True)  # the point from which a transition starts

# Functions of a point: the fundamental solutions, their slopes, their Wronskian and the process's variance.
u, v, du, dv, wronskian, variance = map(sp.Function, ("_u", "_v", "_du", "_dv", "_wronskian", "_variance"))
# Transforms, as functions of (end, source): of the hitting time's density, of F and of f.
hitting, cdf, pdf = map(sp.Function, ("_hitting", "_cdf", "_pdf"))

# What mpmath raises when a series does not converge.
NOT_CONVERGED = (mp.NoConvergence, ValueError, ZeroDivisionError, OverflowError)

# For `representation_residual`. Second differences with a relative step of 1e-20 have a truncation error of
# 1e-40, and lose 40 digits to cancellation.
_DIGITS = 40
_DIFFERENCE_DIGITS = 2 * _DIGITS + 5
# Values of the Laplace variable, per diffusion time to the nearest boundary: one real, and two complex ones
# such as an inversion uses.
_TEST_RATES = (0.3, 2 + 5j, 1 - 20j)


@dataclass(frozen=True)
class Representation:
    """The transforms of the exit densities, written in those of another quantity."""

    name: str
    # Pairs of a transform from `source` and its value in u and v.
    ingredients: tuple[tuple[sp.Expr, sp.Expr], ...]
    exits: Mapping[str, sp.Expr]  # by side, in the ingredients


@dataclass(frozen=True)
class Transforms:
    alpha: sp.Expr  # the slope of the linear drift
    bases: Mapping[int, Basis]  # in x, for each sign that alpha may have
    points: Mapping[sp.Symbol, sp.Expr]  # the values of LEVELS and of start
    exits: Mapping[str, sp.Expr]  # by side, in u and v
    representations: tuple[Representation, ...]


def _constant(name: str, formula: sp.Expr) -> sp.Expr:
    if (constant := without(formula, t)) is None:
        raise ModelError(
            f"{name} depends on t, and Laplace transforms need constant boundaries and a process that does "
            "not depend on time. Use solve or generic.kolmogorov."
        )
    return constant


def _check_applies(derivation: DerivationRecord) -> None:
    model = derivation._model
    for name, formula in {"drift": model.drift, "diffusion": model.variance, **boundaries(model)}.items():
        _constant(name, formula)
    if model.random:
        raise ModelError("random: the Laplace transforms are for a model without random effects. Use solve.")
    if any(map(may_be_infinite, boundaries(model).values())):
        raise ModelError(
            "a boundary may be infinite, and the Laplace transforms need finite ones. Use solve."
        )
    if model.x0_range is not None:
        raise ModelError(
            "x0_range gives a random start, and the Laplace transforms are for a point. Give x0."
        )
    if derivation.family in ("general", "supplied"):
        raise ModelError(
            f"the family is {derivation.family}, for which the fundamental solutions behind the Laplace "
            "transforms are not known in closed form. Use solve or generic.kolmogorov."
        )
    low, high = derivation._law.frame.state_space
    for name, point in {"x0": model.x0, **boundaries(model)}.items():
        margins = (value_at_start(margin, model) for margin in (point - low, high - point))
        if any(margin is not None and margin <= 0 for margin in margins):
            raise ModelError(f"{name}: x = {point} is not inside the state space ({low}, {high}). Move it.")
    for side, level in boundaries(model).items():
        distance = value_at_start(level - x if side == "upper" else x - level, model)
        if distance is not None and distance <= 0:
            raise ModelError(f"x0: the start is not inside the {side} boundary. Move it, or use joint.")


def _solved(solutions: Mapping[str, sp.Expr]) -> Mapping[str, sp.Expr]:
    """Solves w(start) = sum of g_i w(S_i) for the g_i by Cramer's rule, with one solution w for each side."""

    def at(side: str, point: sp.Symbol) -> sp.Expr:
        value = solutions[side].xreplace({source: point})
        return sp.S.One if value == hitting(point, point) else value

    def determinant(first: sp.Symbol, second: sp.Symbol) -> sp.Expr:
        return at("lower", first) * at("upper", second) - at("lower", second) * at("upper", first)

    if len(solutions) == 1:
        return FrozenMap({side: at(side, start) / at(side, LEVELS[side]) for side in solutions})
    a, b = LEVELS.values()
    whole = determinant(a, b)
    return FrozenMap({"lower": determinant(start, b) / whole, "upper": determinant(a, start) / whole})


def _representations(sides: list[str]) -> Iterator[Representation]:
    (a, b), (below, above), y = LEVELS.values(), OUTSIDE.values(), source
    ingredients = {
        "hitting times": {"lower": (hitting(a, y), v(y) / v(a)), "upper": (hitting(b, y), u(y) / u(b))},
        "the transition CDF": {
            "lower": (cdf(a, y), v(y) * du(a) / (rate * wronskian(a))),
            "upper": (1 - rate * cdf(b, y), -u(y) * dv(b) / wronskian(b)),
        },
        "the transition density": {
            "lower": (pdf(below, y), 2 * u(below) * v(y) / (variance(below) * wronskian(below))),
            "upper": (pdf(above, y), 2 * u(y) * v(above) / (variance(above) * wronskian(above))),
        },
    }
    for name, pairs in ingredients.items():
        exits = _solved({side: pairs[side][0] for side in sides})
        yield Representation(name, tuple(pairs[side] for side in sides), exits)


def laplace_transforms(
    derivation: DerivationRecord, names: Mapping[sp.Expr, sp.Expr] | None = None
) -> Transforms:
    """The transforms, or a ModelError that says why the model has none.

    `names` replace the coordinate, the Bessel index and the order, to keep printed formulas short.
    """
    _check_applies(derivation)
    model, law, frame = derivation._model, derivation._law, derivation._law.frame
    alpha, beta = _constant("drift", frame.alpha), _constant("drift", frame.beta)
    noise, short = _constant("diffusion", frame.noise), names or {}
    z = short.get(frame.coordinate, frame.coordinate)

    def basis(sign: int) -> Basis:
        if not law.index_and_order:
            return linear_basis(sign, z, alpha, beta, noise)
        index, order = (short.get(value, value) for value in law.index_and_order)
        return radial_basis(
            sign, z, alpha, noise, index, order, is_negative_at_start(frame.coordinate, model)
        )

    possible = {-1: alpha.is_negative, 0: alpha.is_zero, 1: alpha.is_positive}
    levels = {LEVELS[side]: _constant(side, level) for side, level in boundaries(model).items()}
    sides, solutions = list(boundaries(model)), {"lower": v(source), "upper": u(source)}
    return Transforms(
        alpha,
        {sign: basis(sign) for sign, may in possible.items() if may is not False},
        {**levels, start: model.x0},
        _solved({side: solutions[side] for side in sides}),
        tuple(_representations(sides)),
    )


def at_defaults(model: ModelRecord) -> DerivationRecord:
    """The derivation with the default values substituted first: a special value can change the family."""
    require_values(model)
    require_moderate(model)
    values, keys = default_values(model), field_values(model)
    for name, formula in keys.items():
        if isinstance(formula, sp.Expr):
            keys[name] = formula.xreplace(values)
            if keys[name].has(sp.zoo, sp.nan, sp.I):
                raise ModelError(
                    f"{name}: it is not finite and real with these parameter values. Change them."
                )
    if (value_at_start(model.variance, model) or 0) <= 0:
        raise ModelError("diffusion: the noise is not positive at x0. Change x0 or the parameter values.")
    return derive(ModelRecord(**keys))


def numeric_basis(transforms: Transforms, values: Mapping[sp.Symbol, sp.Expr]) -> list[sp.Expr]:
    """u and v in x and rate alone."""
    basis = transforms.bases[int(sp.sign(transforms.alpha.xreplace(values)))]
    return [solution.xreplace(values) for solution in basis.written_out()]


def representation_residual(derivation: DerivationRecord) -> tuple[float, str]:
    """The largest relative residual at the default parameters, and where it occurs.

    It tests that u and v solve their equation, and that the representations agree with each other.
    """
    transforms, model = laplace_transforms(derivation), derivation._model
    special, values = at_defaults(model), default_values(model)
    frame = derivation._law.frame
    if any(part.xreplace(values).has(sp.zoo, sp.nan) for part in (frame.coordinate, frame.alpha, frame.beta)):
        return representation_residual(special)
    try:
        with at_digits(_DIGITS):
            return max(_residuals(transforms, derivation), key=lambda found: found[0])
    except NOT_CONVERGED:
        raise AccuracyError("the special functions in the Laplace transforms did not converge.") from None


def _relative(*terms: Any) -> float:
    """The size of the sum, relative to its largest term."""
    residual = abs(mp.fsum(terms)) / max(map(abs, terms))
    return float(residual) if mp.isfinite(residual) else float("inf")


def _residuals(transforms: Transforms, derivation: DerivationRecord) -> Iterator[tuple[float, str]]:
    model, values = derivation._model, default_values(derivation._model)
    exact = {name: point.xreplace(values) for name, point in transforms.points.items()}
    reach = min(abs(exact[LEVELS[side]] - exact[start]) for side in transforms.exits)
    for side, end, outward in zip(LEVELS, derivation._law.frame.state_space, (-1, 1)):
        if (level := exact.get(LEVELS[side])) is not None:
            exact[OUTSIDE[side]] = level + outward * min(reach, abs(end.xreplace(values) - level)) / 2
    points = {name: mp.mpf(point.evalf(mp.dps)) for name, point in exact.items()}
    # The equation is the user's own, so that the change of variable is checked too.
    drift, noise = (
        in_mpmath((x,), _constant("drift", f).xreplace(values)) for f in (model.drift, model.variance)
    )
    solutions = [in_mpmath((x, rate), solution) for solution in numeric_basis(transforms, values)]
    for factor in map(mp.convert, _TEST_RATES):
        lam = factor * noise(points[start]) / mp.mpf(reach.evalf(15)) ** 2
        at = f"lambda = {mp.nstr(lam, 4)}"
        derivatives = {
            name: [_with_derivatives(solution, point, lam) for solution in solutions]
            for name, point in points.items()
        }
        known = {rate: lam}
        for name, point in points.items():
            (up, up_slope, _), (down, down_slope, _) = derivatives[name]
            known |= {u(name): up, v(name): down, du(name): up_slope, dv(name): down_slope}
            known |= {wronskian(name): up_slope * down - up * down_slope, variance(name): noise(point)}
            for label, (value, slope, curve) in zip(("rising", "falling"), derivatives[name]):
                residual = _relative(noise(point) * curve / 2, drift(point) * slope, -lam * value)
                yield residual, f"the {label} solution in its equation at x = {mp.nstr(point, 6)}, {at}"
        for form in transforms.representations:
            for y in transforms.points:
                for name, formula in form.ingredients:
                    known[name.xreplace({source: y})] = evaluated(formula.xreplace({source: y}), known)
            for side, formula in form.exits.items():
                residual = _relative(evaluated(formula, known), -evaluated(transforms.exits[side], known))
                yield residual, f"the {side} transform from {form.name} at {at}"


def _with_derivatives(solution: Callable[[Any, Any], Any], point: Any, lam: Any) -> tuple[Any, Any, Any]:
    """The value and two derivatives, by central differences with digits to spare."""
    step = (abs(point) or 1) * mp.mpf(10) ** -(_DIGITS // 2)
    with at_digits(_DIFFERENCE_DIGITS):
        before, here, after = (solution(point + k * step, lam) for k in (-1, 0, 1))
        return here, (after - before) / (2 * step), (after - 2 * here + before) / step**2


def evaluated(formula: sp.Expr, known: Mapping[sp.Expr, Any]) -> Any:
    """A rational function of known mpmath numbers, whose exponents may be far beyond a double's."""
    if formula in known:
        return known[formula]
    if formula.is_Integer:
        return mp.mpf(int(formula))
    operation = {sp.Add: mp.fsum, sp.Mul: mp.fprod, sp.Pow: lambda pair: pair[0] ** pair[1]}[formula.func]
    return operation([evaluated(part, known) for part in formula.args])
