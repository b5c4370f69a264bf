"""Fills the templates: from a derivation to the text of a solver module."""

import re

import sympy as sp

from symgen._errors import ModelError
from symgen._names import argument_name
from symgen._templates_folder import environment
from symgen.codegen._geometry_functions import GeometryCode, geometry_code
from symgen.codegen._kernel_functions import KernelCode, kernel_code
from symgen.codegen._paste import pasted
from symgen.codegen._printer import RUNTIME_FUNCTIONS, plain
from symgen.codegen._seal import sealed
from symgen.derive._derivation import SIGNS, DerivationRecord
from symgen.derive._special import radial_beyond
from symgen.model._record import is_autonomous, require_specified
from symgen.model._symbols import x


def _in_docstring(text: str) -> str:
    """The user's text, unable to end a docstring or to hide in it."""
    escaped = "".join(
        c if c.isprintable() and c != "\\" else c.encode("unicode_escape").decode() for c in text
    )
    return escaped.replace('"', '\\"').strip()


def _summary(derivation: DerivationRecord) -> list[str]:
    model, frame = derivation._model, derivation._law.frame
    start = f"= {plain(model.x0)}"
    if model.x0_range is not None:
        start = (
            f"in [{', '.join(map(plain, model.x0_range))}], with density ~ {plain(model.x0_density or x**0)}"
        )
    lines = [f"dX = ({plain(model.drift)}) dt + ({plain(model.diffusion)}) dW,    X({model.t0:.15g}) {start}"]
    if frame.coordinate != x:
        lines.append(f"solved in Z = {plain(frame.coordinate)}")
    for side, boundary in derivation._boundaries.items():
        lines += ["", f"{side} boundary = {plain(boundary.level)}"]
        if derivation.family != "general":
            lines.append(f"    gamma = {plain(derivation.gamma[side])},    eta = {plain(boundary.eta)}")
        if boundary.self_kernel_is_zero:
            lines.append("    its kernel to itself is identically zero, and is left out")
    return lines


def _needs_fallback(derivation: DerivationRecord) -> bool:
    """Whether some parameter values make the change of variable divide by zero."""
    powers = derivation._law.frame.coordinate.atoms(sp.Pow)
    return any(power.exp.is_negative and power.free_symbols and not power.has(x) for power in powers)


def _has_passage_table(derivation: DerivationRecord) -> bool:
    return (
        len(derivation._boundaries) == 2
        and derivation.family != "general"
        and not is_autonomous(derivation._model)
    )


def _runtime_names(
    derivation: DerivationRecord,
    geometry: GeometryCode,
    kernel: KernelCode | None,
    compiled: bool,
    gradients: bool,
) -> dict[str, list[str]]:
    """What the module takes from each runtime file."""
    functions = (*geometry.functions, *(kernel.functions if kernel else ()))
    code = "\n".join(line for function in functions for line in (*function.statements, function.result))
    called = [name for name in RUNTIME_FUNCTIONS if re.search(rf"(?<![\w.]){name}\(", code)]
    bessel = [name for name in called if name in ("scaled_bessel", "radial_beyond")]
    names = {
        "special._elementary": [name for name in called if name not in bessel],
        "special._bessel": bessel,
        "cases._stops": sorted(set(geometry.switch_kinds)),
        "cases._geometry": ["Geometry"],
        **(
            {"volterra._problem": ["Formulas"], "volterra._solver": ["VolterraSolver"]}
            if kernel
            else {"forward._solver": ["ForwardSolver"]}
        ),
        **({"forward._solver": ["ForwardSolver"]} if _needs_fallback(derivation) else {}),
        "joint._law": ["joint_law"] * (len(derivation._boundaries) == 2),
        "joint._passage": ["table_passage"] * _has_passage_table(derivation),
        "gradients._slopes": ["gradient_of"] * gradients,
        "gradients._sensitivities": ["volterra_sensitivities"] * bool(kernel and kernel.has_sensitivities),
        "targets._compiled": ["ModelLoops"] * compiled,
    }
    modules = {module: imported for module, imported in names.items() if imported}
    return {f"symgen.runtime.{module}": imported for module, imported in modules.items()}


def _check_eta(derivation: DerivationRecord, target: str) -> None:
    beyond = derivation._law.beyond
    if derivation.family == "general" or all(eta == 0 for eta in derivation.eta.values()):
        return
    if beyond is None:
        raise ModelError("eta: its term needs the transition CDF. Give transition_cdf, or leave eta out.")
    if target == "numba" and beyond.has(radial_beyond):
        raise ModelError("eta: Numba cannot compile the noncentral chi-square CDF. Use the numpy target.")


def render(derivation: DerivationRecord, target: str, gradients: bool, command: str | None) -> str:
    """A standalone module; or, with no `command`, one that imports the runtime and has no default values."""
    model, standalone = derivation._model, command is not None
    require_specified(model)
    _check_eta(derivation, target)
    geometry = geometry_code(derivation)
    kernel = None if derivation.family == "general" else kernel_code(derivation, gradients)
    compiled = target == "numba" and kernel is not None
    functions = [*geometry.functions, *(kernel.functions if kernel else ())]
    names = _runtime_names(derivation, geometry, kernel, compiled, gradients)
    if standalone:
        imports, runtime = pasted(names)
    else:
        lines = (
            f"from {module} import {', '.join(imported)}" if imported else f"import {module}"
            for module, imported in names.items()
        )
        imports, runtime = "\n".join(["import numpy as np", "", *lines]), ""
    arguments = [argument_name(name) for name in model.parameters]
    defaults = [
        f"{name}={value if standalone else None!r}"
        for name, value in zip(arguments, model.parameters.values())
    ]
    text = (
        environment()
        .get_template(f"{'numba' if compiled else 'numpy'}_solver.py.jinja")
        .render(
            title=_in_docstring(model.name) if standalone else "a model",
            description=[
                _in_docstring(line) for line in model.description.strip().splitlines() if standalone
            ],
            command=_in_docstring(command or f"model.compile(target={target!r})"),
            summary=_summary(derivation),
            family=derivation.family,
            covers_line=derivation._law.covers_line,
            note=derivation._law.note,
            target=target,
            imports=imports,
            runtime=runtime,
            signature=", ".join(
                [
                    f"t_max={model.t_max if standalone else None!r}",
                    "tol=1e-8",
                    *["*"] * bool(defaults),
                    *defaults,
                    "**_unknown",
                ]
            ),
            values=f"({', '.join(arguments)}{',' * (len(arguments) == 1)})",
            parameters=tuple(model.parameters),
            sides=tuple(derivation._boundaries),
            signs=tuple(SIGNS[side] for side in derivation._boundaries),
            t0=model.t0,
            is_autonomous=is_autonomous(model),
            has_fallback=_needs_fallback(derivation),
            has_table=_has_passage_table(derivation),
            functions=functions,
            geometry=geometry,
            kernel=kernel,
            gradients=gradients,
        )
    )
    return sealed(text)
