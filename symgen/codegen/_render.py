"""Fills the templates: from a derivation to the text of a solver module."""

import ast
import textwrap
from collections import defaultdict
from collections.abc import Mapping

from symgen._errors import ModelError
from symgen._names import argument_name
from symgen._templates_folder import environment
from symgen._version import VERSION
from symgen.codegen._algebra_functions import algebra_code
from symgen.codegen._geometry_functions import geometry_code
from symgen.codegen._header import in_docstring, model_lines
from symgen.codegen._paste import attributes_used, globals_used, import_order, pasted, runtime_homes
from symgen.codegen._plan import needed_kernel, plan_of
from symgen.codegen._request import Request
from symgen.codegen._seal import sealed
from symgen.codegen._structure_functions import StructureCode, structure_code
from symgen.derive._derivation import SIGNS, DerivationRecord
from symgen.derive._special import radial_beyond
from symgen.model._record import free_symbol, input_names, is_autonomous

_EXPORTED = ("AccuracyError", "ModelError", "Solution")
# No user's text can hold these, since it is escaped.
_IMPORTS, _RUNTIME = "#\a imports\n", "#\a runtime\n"


def _check_eta(derivation: DerivationRecord, target: str) -> None:
    beyond = derivation._law.beyond
    if derivation.family == "general" or all(eta == 0 for eta in derivation.eta.values()):
        return
    if beyond is None:
        raise ModelError("eta: its term needs the transition CDF. Give transition_cdf, or leave eta out.")
    if target == "numba" and beyond.has(radial_beyond):
        raise ModelError("eta: Numba cannot compile the noncentral chi-square CDF. Use the numpy target.")


def _own_text(derivation: DerivationRecord, request: Request, random: Mapping[str, str]) -> str:
    """The model's part, with marks where the imports and the numerics go."""
    model, law, is_standalone = derivation._model, derivation._law, request.is_standalone
    short_cuts = structure_code(derivation) if request.tailor else StructureCode()
    geometry, kernel = geometry_code(derivation), needed_kernel(derivation, request, short_cuts)
    inputs = input_names(model)
    declared = {**model.parameters, **dict.fromkeys(inputs)}
    is_compiled = request.target == "numba" and kernel is not None
    template = environment().get_template(f"{'numba' if is_compiled else 'numpy'}_solver.py.jinja")
    return template.render(
        request=request,
        version=VERSION,
        title=in_docstring(model.name) if is_standalone else "a model",
        description=[in_docstring(line) for line in model.description.strip().splitlines() if is_standalone],
        command=in_docstring(request.command or f"model.compile(target={request.target!r})"),
        model_lines=model_lines(derivation),
        law=law,
        imports=_IMPORTS,
        runtime=_RUNTIME,
        t0=model.t0,
        t_max=repr(model.t_max if is_standalone else None).replace("inf", "np.inf"),
        parameters=tuple(model.parameters),
        inputs=inputs,
        keywords=[argument_name(name) for name in declared],
        user_keywords=[argument_name(name) for name in declared if name not in random],
        random=dict(random),
        side_name=free_symbol("side", declared).name,
        defaults={
            argument_name(name): repr(value if is_standalone or name in random else None)
            for name, value in declared.items()
        },
        sides=tuple(derivation._boundaries),
        signs=tuple(SIGNS[side] for side in derivation._boundaries),
        is_autonomous=is_autonomous(model),
        geometry=geometry,
        algebra=algebra_code(derivation),
        kernel=kernel,
        short_cuts=short_cuts,
        plan=plan_of(derivation, request, geometry, kernel, short_cuts, random),
        structure=derivation.structure,
    )


def _needed_names(text: str) -> list[str]:
    defined = {node.name for node in ast.parse(text).body if isinstance(node, ast.FunctionDef)}
    return sorted(({*globals_used(text), *_EXPORTED} - defined) & runtime_homes().keys(), key=import_order)


def render(derivation: DerivationRecord, request: Request, random: Mapping[str, str]) -> str:
    """`derivation` is for one realisation: its last parameters are the effects whose laws `random` gives."""
    _check_eta(derivation, request.target)
    text = _own_text(derivation, request, random)
    names, runtime = _needed_names(text), ""
    if request.numerics:
        listed = textwrap.fill(", ".join(names), 108, initial_indent="    ", subsequent_indent="    ")
        imports = f"import numpy as np\n\n# isort: off\nfrom {request.numerics} import (\n{listed},\n)"
    elif request.is_standalone:
        imports, runtime = pasted(names, attributes_used(text))
        runtime = f"\n\n{runtime}\n"
    else:
        homes = defaultdict(list)
        for name in names:
            homes[runtime_homes()[name]].append(name)
        imports = "\n".join(
            [
                "import numpy as np",
                *(f"from {home} import {', '.join(taken)}" for home, taken in homes.items()),
            ]
        )
    return sealed(text.replace(_IMPORTS, imports).replace(_RUNTIME, runtime))


def render_numerics() -> str:
    """The whole runtime, for any number of short modules on either target."""
    imports, runtime = pasted(runtime_homes())
    return sealed(
        environment()
        .get_template("numerics.py.jinja")
        .render(version=VERSION, imports=imports, runtime=runtime)
    )
