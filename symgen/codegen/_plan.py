"""Decides what a module holds: its methods in order, and a slot for each capability that its model can use.

Each entry is the text of an expression. What no entry names is not imported, or pasted.
"""

from collections.abc import Mapping
from dataclasses import dataclass

from symgen.codegen._geometry_functions import GeometryCode
from symgen.codegen._kernel_functions import KernelCode, kernel_code
from symgen.codegen._request import Request
from symgen.codegen._structure_functions import StructureCode
from symgen.derive._derivation import SIGNS, DerivationRecord
from symgen.model._record import input_names, is_autonomous


@dataclass(frozen=True)
class Plan:
    methods: list[str]
    volterra_slots: list[str]
    engine_slots: list[str]
    effects: list[str]
    averages: list[str]
    routes: list[str]
    has_singularities: bool


def _has_conditions(derivation: DerivationRecord) -> bool:
    """Whether the transition law fails at some parameter values, which the forward equation then takes."""
    conditions = derivation._law.frame.conditions
    return bool(conditions.divisors) or conditions.side is not None


def needed_kernel(
    derivation: DerivationRecord, request: Request, short_cuts: StructureCode
) -> KernelCode | None:
    """The code for the integral equations, unless there is no transition law or a closed form does it all.

    Beside a closed form they serve a random start, the joint law and sensitivities, and take over where an
    integrated clock overflows. They can also have a digit more under a very strong drift. That alone does not
    earn them their lines in a standalone module, but a cached one only imports them.
    """
    if derivation.family == "general":
        return None
    model = derivation._model
    is_plain = len(derivation._boundaries) == 1 and model.x0_range is None and not _has_conditions(derivation)
    is_plain &= short_cuts.has_line_derivatives and not (request.gradients and model.parameters)
    if is_plain and request.is_standalone:
        return None
    return kernel_code(derivation, request.gradients)


def _chosen(*entries: tuple[str, object]) -> list[str]:
    return [text for text, is_wanted in entries if is_wanted]


def _routes(
    derivation: DerivationRecord,
    request: Request,
    geometry: GeometryCode,
    kernel: KernelCode | None,
    short_cuts: StructureCode,
    is_random: bool,
) -> list[str]:
    model, search = derivation._model, geometry.searches.get("in_time")
    is_point, is_closed = model.x0_range is None, short_cuts.has_line_derivatives and not input_names(model)
    lines = "TWO_LINES" if len(derivation._boundaries) == 2 else "ONE_LINE"
    if is_closed and is_point and not is_random and request.is_standalone:
        # This has every density, and only a Likelihood, which no standalone module has, asks for more.
        return [f"ClosedRoute(ClosedDensities, {lines})", "by_rows"]
    is_brownian = derivation._law.is_gaussian and kernel is not None and not kernel.has_leak
    has_stages = is_brownian and search is not None and "switches" not in search.functions
    corners = ", corners" if search is not None and "corners" in search.functions else ""
    return _chosen(
        (f"ClosedRoute(ClosedIntegrals, {lines})", is_closed),
        ("by_tilt", short_cuts.tilting and is_point),
        ("by_tilt_from_starts", short_cuts.tilting and is_random and not is_point),
        ("by_interpolation", True),
        (f"StagedRoute(_FORMULAS{corners})", request.tailor and has_stages and is_point and not is_random),
        ("by_rows", True),
    )


def plan_of(
    derivation: DerivationRecord,
    request: Request,
    geometry: GeometryCode,
    kernel: KernelCode | None,
    short_cuts: StructureCode,
    random: Mapping[str, str],
) -> Plan:
    model, search = derivation._model, geometry.searches.get("in_time")
    signs, is_compiled = tuple(SIGNS[side] for side in derivation._boundaries), request.target == "numba"
    has_joint, is_point = len(signs) == 2 and not random, model.x0_range is None
    folded = "folded_coefficients, folded_coefficient_loop" if is_compiled else "folded_coefficients"
    is_tilt = {name: law == "normal" and name in short_cuts.linear for name, law in random.items()}
    return Plan(
        methods=_chosen(
            ("ClosedMethod(_GEOMETRY, _FORM)", short_cuts.is_closed and is_point),
            (f"MirrorMethod(_GEOMETRY, _VOLTERRA, {folded})", short_cuts.is_mirrored),
            ("_VOLTERRA", kernel),
            (
                f"ForwardMethod(_GEOMETRY.on_whole_line(), signs={signs})",
                kernel and _has_conditions(derivation),
            ),
            (f"ForwardMethod(_GEOMETRY, signs={signs})", derivation.family == "general"),
        ),
        volterra_slots=_chosen(
            ("across_jumps=law_in_segments", geometry.has_cases),
            ("differentiate=volterra_sensitivities", kernel and kernel.has_sensitivities and not random),
            ("find_passages=volterra_passages", has_joint and not is_autonomous(model)),
        ),
        engine_slots=_chosen(
            ("closed_form=_FORM", short_cuts.is_closed),
            (f"tilt=Tilt({short_cuts.tilting}, tilt, clock)", short_cuts.tilting),
            ("loops=_FORMULAS.loops", kernel and is_compiled),
            ("scale_moments=moments_by_scale", is_autonomous(model) and is_point and not random),
            ("read_trial_inputs=one_or_many_inputs", input_names(model)),
        ),
        effects=[
            f"RandomEffect({name!r}, is_normal={law == 'normal'}{', adds_linear_drift=True' * is_tilt[name]})"
            for name, law in random.items()
        ],
        averages=_chosen(("girsanov_average", any(is_tilt.values())), ("tabulated_average", True)),
        routes=_routes(derivation, request, geometry, kernel, short_cuts, bool(random)),
        has_singularities=search is not None and (geometry.has_cases or search.has_singular_points),
    )
