"""Chooses the claims that apply to a model, and has each decided."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import cache, partial
from typing import Any

from symgen import generic
from symgen._errors import AccuracyError, ModelError
from symgen.check._code import CODE, code_finding
from symgen.check._inputs import Measured
from symgen.check._kernels import CROSS, KERNEL_CLAIMS, kernel_findings, user_kernel_findings
from symgen.check._law import LAW_CLAIMS, boundary_findings, law_findings
from symgen.check._proofs import Proofs
from symgen.check._report import Finding, Report
from symgen.check._short_cuts import STRUCTURE_CLAIMS, structure_finding
from symgen.check._solvers import (
    EULER,
    KOLMOGOROV,
    LAPLACE,
    MARCH,
    TOL,
    euler_finding,
    kolmogorov_finding,
    laplace_finding,
)
from symgen.check._trial import Trial
from symgen.derive._derivation import derive
from symgen.derive._laplace import laplace_transforms
from symgen.generic._supported import first_jump
from symgen.model._record import FrozenMap, ModelRecord, boundaries, given_random, unspecified_functions
from symgen.model._start import require_moderate, value_at_start
from symgen.model._symbols import x
from symgen.model._unwatched import may_be_infinite
from symgen.runtime.methods._engine import Engine


def check(model: ModelRecord, inputs: Mapping[str, Any], engine_of: Callable[[bool], Engine]) -> Report:
    """Decides every claim that applies to the model.

    With random effects, the algebra is that of the model given their values. It is claimed for every function
    in an input's place, so only the numerical claims read the inputs' data. `engine_of(tailor)` generates the
    solver that is under test.
    """
    measured, derivation = Measured(model, inputs), derive(given_random(model))
    trial = Trial(derivation, model.random)
    findings = algebra_findings(trial)
    if measured.inputs:
        trial = Trial(derivation, model.random, measured)
    reasons = _not_applicable(model, trial)
    for finding in _numerical_findings(model, trial, reasons, engine_of):
        findings.append(replace(finding, detail=finding.detail + measured.remark))
    decided = {finding.claim for finding in findings}
    return Report(
        tuple(findings), FrozenMap({claim: why for claim, why in reasons.items() if claim not in decided})
    )


def _numerical_findings(
    model: ModelRecord, trial: Trial, reasons: dict[str, str], engine_of: Callable[[bool], Engine]
) -> Iterator[Finding]:
    """The claims that run a solver, but for those in `reasons`, to which it adds untestable short cuts."""
    derivation, measured = trial.derivation, trial.measured
    solution = cache(lambda: measured.solve(model, engine_of(True), TOL))
    reference = cache(lambda record: generic.kolmogorov(measured.written_in(record), TOL))

    def march() -> Finding | None:
        if not engine_of(True).takes_short_cut:
            return None
        untailored = measured.solve(model, engine_of(False), TOL)
        return kolmogorov_finding(model, untailored, reference(model), MARCH)

    numerical: dict[str, Callable[[], Finding | None]] = {
        CODE: lambda: code_finding(trial, engine_of(False).conditional),
        KOLMOGOROV: lambda: kolmogorov_finding(model, solution(), reference(model)),
        **({MARCH: march} if derivation.structure and KOLMOGOROV not in reasons else {}),
        EULER: lambda: euler_finding(trial, engine_of(True).conditional, solution()),
        LAPLACE: lambda: laplace_finding(derivation),
    }
    # A structure is that of the model given its random effects, which the generic solver does take.
    obstacle = (_not_applicable(trial.model, trial) if model.random else reasons).get(KOLMOGOROV)
    for name in derivation.structure:
        numerical[STRUCTURE_CLAIMS[name]] = partial(structure_finding, trial, reference, name)
        reasons |= {STRUCTURE_CLAIMS[name]: obstacle} if obstacle else {}
    for claim, decide in numerical.items():
        try:
            if claim not in reasons and (finding := decide()) is not None:
                yield finding
        except (AccuracyError, ModelError) as refusal:
            yield Finding(claim, "undecided", f"A solver refused: {refusal}")


def algebra_findings(trial: Trial) -> list[Finding]:
    """The user's own come first, and among them those that did not pass."""
    return sorted(_algebra(trial), key=lambda finding: (not finding.yours, finding.yours and finding.passed))


def _algebra(trial: Trial) -> Iterator[Finding]:
    model, proofs = trial.model, Proofs(trial.derivation)
    for side in model.kernel:
        yield from user_kernel_findings(trial, proofs, side)
        trial.at.renew_work()
    has_law = trial.derivation.family != "general"
    if has_law:
        yield from law_findings(trial, proofs)
    for side in trial.levels:
        if has_law:
            yield from boundary_findings(trial, proofs, side)
        if has_law or side in model.gamma or side in model.eta:
            yield from kernel_findings(trial, proofs, side)


def _jump(model: ModelRecord) -> str | None:
    try:
        require_moderate(model)
        return first_jump(model)
    except (AccuracyError, ModelError):
        return None  # the solvers will give their own reason


def _not_applicable(model: ModelRecord, trial: Trial) -> dict[str, str]:
    """Each claim that does not apply, and why. A later reason replaces an earlier one."""
    return {claim: reason for claims, reason in _exclusions(model, trial) for claim in claims}


def _exclusions(model: ModelRecord, trial: Trial) -> Iterator[tuple[tuple[str, ...], str]]:
    levels, derivation, measured = boundaries(model), trial.derivation, trial.measured
    if len(levels) == 1:
        yield (CROSS,), "The model has one boundary."
    if model.t_max is None:
        yield (KOLMOGOROV, EULER), "The model has no t_max."
    if model.t_max == math.inf:
        reason = "The generic solvers need a finite t_max. Check with one to compare them."
        yield (KOLMOGOROV, EULER), reason
    if model.random:
        reason = "The generic solvers do not average over random names."
        yield (KOLMOGOROV, EULER, LAPLACE), reason
    if any(may_be_infinite(level) for level in levels.values()):
        reason = "That needs boundaries that are finite throughout."
        yield (CODE, KOLMOGOROV, EULER), reason
    elif (jump := _jump(measured.written_in(model))) is not None:
        yield (CODE, KOLMOGOROV, EULER), f"That needs continuous boundaries, and {jump}."
    heights = [value_at_start(level - x, model) or 0 for level in levels.values()]
    if len(heights) == 2 and heights[0] * heights[1] > 0:
        reason = "The start is beyond both boundaries, so there is no exit from between them."
        yield (KOLMOGOROV, EULER), reason
    missing = [
        *(() if measured.inputs else unspecified_functions(model)),
        *(name for name, value in model.parameters.items() if value is None),
    ]
    if missing:
        reason = f"Numbers are needed, and the model leaves {', '.join(missing)} unspecified."
        yield (CODE, KOLMOGOROV, EULER, LAPLACE), reason
    if derivation.family == "general":
        reason = (
            "No closed form was found for the transition law, so the solver uses no density and no kernel."
        )
        yield (*LAW_CLAIMS, *KERNEL_CLAIMS, CODE, EULER), reason
    elif derivation._law.beyond is None:
        yield (EULER,), "It needs the transition CDF, and the model gives no transition_cdf."
    try:
        laplace_transforms(derivation)
    except ModelError as refusal:
        yield (LAPLACE,), str(refusal)
