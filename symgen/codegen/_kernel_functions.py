"""The functions behind the Volterra system: coefficients of t alone, and the kernel and its kin."""

from dataclasses import dataclass

import sympy as sp

from symgen.codegen._functions import (
    FunctionText,
    argument_symbols,
    branch,
    by_branch,
    function_text,
    local,
    parameter_symbols,
)
from symgen.codegen._geometry_functions import with_named_levels
from symgen.codegen._printer import Size
from symgen.codegen._safe import from_start, through_divisors, without_cancellation, without_overflow
from symgen.derive import _kernels
from symgen.derive._derivation import SIGNS, DerivationRecord
from symgen.derive._law import Law, flow_variance, offset, reference, sign, z
from symgen.derive._special import bessel_slope, log_bessel, radial_beyond
from symgen.model._branches import Branch, derivative, with_branches
from symgen.model._symbols import t, x
from symgen.runtime.methods.volterra._layout import Rows, in_row_order, table_rows

_order, _free_order = local("order"), local("free_order")
_NAMED_FACTORS = (
    z,
    _kernels.velocity,
    _kernels.gamma,
    _kernels.eta,
    _kernels.local_noise,
    sign,
    _order,
    _free_order,
)
_density, _beyond, _inverse_sd = local("density"), local("beyond"), local("inverse_sd")
_pull = local("pull")


@dataclass(frozen=True)
class KernelCode:
    functions: tuple[FunctionText, ...]
    laws: tuple[str, ...]
    factors: tuple[str, ...]
    pairs: tuple[tuple[int, int], ...]
    zero_self_kernels: tuple[bool, ...]
    has_leak: bool
    is_regular: bool
    has_sensitivities: bool
    rows: Rows
    live_derivatives: tuple[tuple[int, int], ...]  # the (parameter, row) of each derivative that is not zero


def _hoisted(formula: sp.Expr, factors: dict[sp.Expr, sp.Symbol]) -> sp.Expr:
    """Replaces what depends on time and the parameters alone by factors, to be computed once per time."""
    variables = (offset, flow_variance, _density, _beyond, *_NAMED_FACTORS)
    if formula.is_number or formula in variables:
        return formula
    if not formula.has(*variables):
        return factors.setdefault(formula, local(f"factor{len(factors) + 1}"))
    parts = formula.args
    if formula.is_Add or formula.is_Mul:
        varying, fixed = sp.sift(parts, lambda part: part.has(*variables), binary=True)
        parts = (formula.func(*fixed), *varying)
    return formula.func(*(_hoisted(part, factors) for part in parts))


def _laws(derivation: DerivationRecord) -> dict[str, sp.Expr]:
    law = derivation._law
    laws = {
        "psi": _kernels.kernel_formula(law, _density),
        "density": law.density,
        "exponent": law.exponent,
    }
    has_eta = any(boundary.eta != 0 for boundary in derivation._boundaries.values())
    if has_eta:
        laws["psi"] += _kernels.eta * _beyond
    # SciPy's noncentral chi-square is slow, and cannot be compiled.
    if has_eta or not (law.beyond is None or law.beyond.has(radial_beyond)):
        laws["beyond"] = law.beyond
    if derivation.family == "supplied":
        laws = {name: without_cancellation(formula) for name, formula in laws.items()}
    if _may_reflect(law):
        for function, place in ((log_bessel, 0), (bessel_slope, 0), (radial_beyond, 1)):
            laws = {name: _with_order(formula, function, place) for name, formula in laws.items()}
    return {name: with_branches(formula) for name, formula in laws.items()}


def _may_reflect(law: Law) -> bool:
    return isinstance(law.beyond, radial_beyond) and not law.beyond.args[1].is_nonnegative


def _with_order(formula: sp.Expr, function: sp.FunctionClass, place: int) -> sp.Expr:
    return formula.replace(function, lambda *u: function(*u[:place], _order, *u[place + 1 :]))


def _orders(derivation: DerivationRecord) -> dict[sp.Symbol, sp.Expr]:
    """Behind a boundary, zero may as well absorb. Reflected paths would come back and all but cancel the
    equation's left side, which then loses its digits.
    """
    order = _free_order
    for side in derivation._boundaries:
        order = Branch(SIGNS[side] * local(f"z_{side}"), Size(_free_order), order)
    return {_order: order, _free_order: sp.sympify(derivation._law.beyond).args[1]}


def _in_fewer_steps(formula: sp.Expr) -> sp.Expr:
    """One root and one division serve every power of the variance, and one product each offset over it."""

    def with_pull(product: sp.Expr) -> sp.Expr:
        powers = product.as_powers_dict()
        is_ratio = powers.get(flow_variance) == -1 and powers.get(offset) in (1, 2)
        return -2 * _pull * product * flow_variance / offset if is_ratio else product

    return formula.replace(lambda node: node.is_Mul, with_pull).replace(
        lambda node: (
            node.is_Pow and node.base == flow_variance and (2 * node.exp).is_Integer and node.exp < 0
        ),
        lambda node: _inverse_sd ** (-2 * node.exp),
    )


def _coefficient_rows(
    derivation: DerivationRecord, factors: dict[sp.Symbol, sp.Expr | None]
) -> tuple[list[sp.Symbol], dict[sp.Symbol, sp.Expr]]:
    """The variables that make up a table of coefficients, in its order, and the definition of each."""
    model, law, boundaries = derivation._model, derivation._law, derivation._boundaries
    alpha, noise, inverse_scale = local("alpha"), local("noise"), local("inverse_scale")
    variables = {alpha: law.frame.alpha, noise: law.frame.noise}
    variables |= {factor: formula for factor, formula in factors.items() if formula is not None}
    unwatched = {sp.oo: model.x0, -sp.oo: model.x0}
    total_rate, columns = Size(alpha), []
    for side, boundary in boundaries.items():
        on_side = {each: local(f"{each.name[1:]}_{side}") for each in _NAMED_FACTORS}
        distance, rate = local(f"distance_{side}"), local(f"rate_{side}")
        if boundary.velocity == boundary.rate:
            on_side[_kernels.velocity] = rate
        if law.variance == law.frame.noise:
            on_side[_kernels.local_noise] = noise
        derived_gamma = _kernels.regularising_gamma(law).xreplace(on_side)
        definitions = {
            distance: law.frame.rise.xreplace({x: boundary.level.xreplace(unwatched), reference: model.x0}),
            on_side[z]: boundary.position,
            on_side[_kernels.velocity]: boundary.velocity,
            rate: boundary.rate,
            on_side[_kernels.local_noise]: boundary.variance,
            on_side[_kernels.gamma]: boundary.gamma if side in model.gamma else derived_gamma,
            on_side[_kernels.eta]: boundary.eta,
        }
        on_side |= {sign: sp.Integer(SIGNS[side]), _order: _order, _free_order: _free_order}
        variables |= definitions
        speed = on_side[_kernels.velocity] ** 2 + (
            0 if boundary.is_regular else 4 * on_side[_kernels.gamma] ** 2
        )
        total_rate += speed / (4 * on_side[_kernels.local_noise]) + law.inverse_scale.xreplace(on_side)
        columns.append([rate, distance, *(on_side.get(factor, factor) for factor in factors)])
    variables |= {inverse_scale: total_rate, **(_orders(derivation) if _order in factors else {})}
    rates, distances, *by_factor = zip(*columns)
    rows = list(in_row_order(rates, noise, alpha, distances, inverse_scale, by_factor))
    return rows, {name: from_start(formula, model.t0) for name, formula in variables.items()}


def _finished(derivation: DerivationRecord, variables: dict[sp.Symbol, sp.Expr]) -> dict[sp.Symbol, sp.Expr]:
    model, divisors = derivation._model, derivation._law.frame.conditions.divisors
    levels = {
        local(side): from_start(boundary.level, model.t0) for side, boundary in derivation._boundaries.items()
    }
    named = with_named_levels(dict(reversed(levels.items())), variables)
    ready = {name: through_divisors(without_overflow(formula), divisors) for name, formula in named.items()}
    return {name: formula if name == _order else by_branch(formula) for name, formula in ready.items()}


def _allows_sensitivities(derivation: DerivationRecord, variables: dict[sp.Symbol, sp.Expr]) -> bool:
    """The tangent system needs a Gaussian kernel, a point start and kinks that stay where they are."""
    model = derivation._model
    parameters = parameter_symbols(model)
    switches = [each.args[0] for formula in variables.values() for each in formula.atoms(Branch)]
    moving_kink = any(switch.has(t) and switch.has(*parameters) for switch in switches)
    return bool(parameters) and derivation._law.is_gaussian and model.x0_range is None and not moving_kink


def _coefficient_derivatives(
    derivation: DerivationRecord, rows: list[sp.Symbol], variables: dict[sp.Symbol, sp.Expr]
) -> tuple[FunctionText, tuple[tuple[int, int], ...]]:
    inverse_scale, parameters = local("inverse_scale"), parameter_symbols(derivation._model)
    written_out = {
        name: formula.xreplace(variables).xreplace(variables)
        for name, formula in variables.items()
        if name != inverse_scale
    }
    derivatives = {
        (row, parameter): from_start(derivative(written_out[row], parameter), 0.0)
        if row in written_out
        else sp.S.Zero
        for parameter in parameters
        for row in dict.fromkeys(rows)
    }
    names = {
        key: local(f"d_{key[0].name[1:]}_by_{key[1].name}")
        for key, slope in derivatives.items()
        if slope != 0
    }
    result = [[names.get((row, parameter), sp.S.Zero) for row in rows] for parameter in parameters]
    doc = "The derivatives of the coefficients in each parameter."
    definitions = _finished(derivation, {name: derivatives[key] for key, name in names.items()})
    live = tuple(
        (i, j)
        for i, slopes_by_row in enumerate(result)
        for j, slope in enumerate(slopes_by_row)
        if slope != 0
    )
    arguments = [t, branch, *argument_symbols(derivation._model)]
    return function_text("coefficient_derivatives", doc, arguments, result, definitions), live


_DOCS = {
    "psi": "psi = dF/dt + gamma f + eta (mass beyond), on a boundary that lies `offset` above the mean.",
    "density": "The transition density f there.",
    "exponent": "f is exp(-exponent) times a factor that cannot underflow.",
    "beyond": "The free process's mass beyond the boundary.",
}


def kernel_code(derivation: DerivationRecord, gradients: bool) -> KernelCode:
    given = argument_symbols(derivation._model)
    hoisted: dict[sp.Expr, sp.Symbol] = {}
    laws = {name: _hoisted(formula, hoisted) for name, formula in _laws(derivation).items()}
    factors: dict[sp.Symbol, sp.Expr | None] = {
        each: None for each in _NAMED_FACTORS if any(formula.has(each) for formula in laws.values())
    }
    if _order in factors:
        factors[_free_order] = None
    factors |= {name: formula for formula, name in hoisted.items()}
    rows, variables = _coefficient_rows(derivation, factors)
    doc = (
        "What depends on t alone. `distance` is from the start to a boundary; `rate` is the boundary's\n    "
        "slope less the linear drift there; 1/`inverse_scale` is the shortest lag on which a kernel varies."
    )
    functions = [
        function_text("coefficients", doc, [t, branch, *given], rows, _finished(derivation, variables))
    ]

    arguments = [offset, flow_variance, *factors]
    parts = {_density: laws["density"], _beyond: laws.get("beyond", sp.S.Zero)}

    def law_function(name: str, doc: str, results: list[sp.Expr]) -> FunctionText:
        used = {
            part: _in_fewer_steps(formula) for part, formula in parts.items() if sp.Tuple(*results).has(part)
        }
        results = [_in_fewer_steps(result) for result in results]
        definitions = {_inverse_sd: 1 / sp.sqrt(flow_variance), _pull: -offset * _inverse_sd**2 / 2, **used}
        return function_text(name, doc, arguments, results if len(results) > 1 else results[0], definitions)

    functions += [law_function(name, _DOCS[name], [formula]) for name, formula in laws.items()]
    has_sensitivities = gradients and _allows_sensitivities(derivation, variables)
    live_derivatives: tuple[tuple[int, int], ...] = ()
    if has_sensitivities:
        kernel = laws["psi"]

        def partial(variable: sp.Symbol) -> sp.Expr:
            through_density = (
                kernel.diff(_density) * _density * sp.expand(parts[_density].diff(variable) / parts[_density])
            )
            return (
                kernel.diff(variable) + through_density + kernel.diff(_beyond) * parts[_beyond].diff(variable)
            )

        derivatives, live_derivatives = _coefficient_derivatives(derivation, rows, variables)
        functions.append(derivatives)
        functions.append(
            law_function(
                "psi_partials",
                "psi, and its derivative in each argument.",
                [kernel, *map(partial, arguments)],
            )
        )

    boundaries, names = (
        derivation._boundaries.values(),
        tuple(factor.name[1:] for factor in factors),
    )
    zero = tuple(boundary.self_kernel_is_zero for boundary in boundaries)
    return KernelCode(
        tuple(functions),
        tuple(laws),
        names,
        tuple((i, j) for i in range(len(zero)) for j in range(len(zero)) if i != j or not zero[i]),
        zero,
        has_leak=derivation._law.frame.alpha != 0,
        is_regular=all(boundary.is_regular for boundary in boundaries),
        has_sensitivities=has_sensitivities,
        rows=table_rows(len(zero), names),
        live_derivatives=live_derivatives,
    )
