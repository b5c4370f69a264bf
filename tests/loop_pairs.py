"""Each array step against its loop, on the arguments that solves of random models pass to it.

Run as a script, it compiles the loops; with NUMBA_BOUNDSCHECK=1, Numba then checks every index.
"""

import copy
import sys
from collections import defaultdict
from dataclasses import replace

import numpy as np

from symgen import Model
from symgen._solver import engine_of
from symgen.runtime.backends import _linear_loops
from symgen.runtime.backends._compiled import make_callable
from symgen.runtime.backends._pairs import LOOP_PAIRS
from symgen.runtime.derived._gradients import law_derivatives
from symgen.runtime.methods.volterra._log import POWER, VALUES
from symgen.runtime.methods.volterra._problem import Problem
from symgen.runtime.methods.volterra._rules import MAX_GRADING, Scheme, pooled_scheme
from symgen.runtime.numerics import _linear_algebra
from symgen.runtime.problem._case import Case
from symgen.runtime.problem.inputs._forms import INPUT_KINDS, checked_input

PAIRS = {pair.array.__name__: pair for pair in LOOP_PAIRS if pair.array is not pair.loop}
MODELS = [
    {"drift": "a*Heaviside(t - 0.3) - b*x", "lower": "-1 + t/5", "upper": "exp(-a*t)"},
    {"drift": "a*sin(150*t) - 3*b*x*(1 + t)", "lower": -1, "upper": 1},
    {"drift": "a", "lower": "-exp(-b*t)", "upper": "exp(-b*t)"},
    {"drift": "a", "diffusion": "1 + b*t", "upper": "1 + t**2"},
]


def _scalar_calls(rng):
    sizes = np.exp(rng.uniform(-30, 6, 40))
    signed = sizes * rng.choice([-1, 1], 40)
    calls = {name: [(u,) for u in signed] for name in ("exp", "expm1", "erf", "erfc")}
    calls |= {"log": [(u,) for u in sizes], "log1p": [(u,) for u in np.append(sizes, -sizes / (1 + sizes))]}
    calls["sin_cos_pi"] = [(u,) for u in rng.uniform(0, 0.5, 40)]
    calls["where"] = [(bool(u > 0), u, 2.0) for u in signed]
    calls["scaled_bessel"] = list(zip(np.exp(rng.uniform(-3, 5, 200)) - 1, np.exp(rng.uniform(-8, 9, 200))))
    places = rng.spawn(1)[0].uniform(0, 1, (3, 12))
    calls["carried_over"] = [(*places, u) for u in (1e-3, 0.04, 0.06, 3.0)]
    calls["exit_rates"] = [(places[0], u) for u in (1e-2, 0.3, 3.0)]
    return calls


def _sampled_calls(rng):
    times = np.cumsum(rng.uniform(0.1, 1, 9))
    inputs = tuple(checked_input("u", (times, rng.normal(size=9), kind), 0.5) for kind in INPUT_KINDS)
    packed, calls = Case(np.ones(2), 1.0, 1e-6, np.ones(1), np.zeros(1), inputs=inputs).packed, []
    for k, own in enumerate(inputs):
        for t in np.append(times - 0.5, rng.uniform(0, times[-1], 9)):
            rest = (t, t + rng.choice([-0.05, 0.05]), int(rng.integers(3)))
            calls.append(((own, *rest), ((packed, 2 + k), *rest)))
    return calls


def _short_cut_calls(rng):
    """Steps that the march of a short model does not take."""
    model = Model(drift="a", diffusion=1, x0=0, lower="-exp(-t)", upper="exp(-t)", parameters=["a"])
    engine = engine_of(model, "numba")
    case, compiled = engine.case(1.0, 1e-6, [0.7]), engine.methods[0].marcher
    problems = compiled.formulas.on_arrays(case.arguments), compiled.problem(case)
    scheme, log = pooled_scheme(16, 8, MAX_GRADING), rng.uniform(0.1, 1, (3, VALUES + 17))
    log[:, POWER] = 1, 2, 1
    particles = np.array([rng.uniform(size=300), rng.uniform(1, 1.1, 300), np.linspace(2.2, 2, 300)])
    rests = {"split_series": (scheme.times[:, -17:].copy(), log, rng.normal(size=(16, 16)))}
    rests["compressed"] = (particles, 280, 1e-9)
    return {name: [tuple((problem, *rest) for problem in problems)] for name, rest in rests.items()}


def recorded_calls(seed):
    """By step, a sample of (arguments for arrays, arguments for loops)."""
    rng, codes = np.random.default_rng(seed), {pair.array.__code__: name for name, pair in PAIRS.items()}
    scalars, calls = _scalar_calls(rng), defaultdict(list)
    for keys in MODELS:
        model = Model(**{"diffusion": 1, "x0": 0, "parameters": ["a", "b"]} | keys)
        engine, found = engine_of(model, "numba", gradients=True, tailor=False), defaultdict(list)
        (method,) = engine.methods
        plain = replace(engine, methods=(replace(method, formulas=replace(method.formulas, loops=None)),))
        case, compiled = plain.case(1.0, 1e-6, rng.uniform(0.3, 1.5, 2)), method.marcher

        def record(frame, event, _, found=found):
            if event == "call" and (name := codes.get(frame.f_code)) and name not in scalars:
                names = frame.f_code.co_varnames[: frame.f_code.co_argcount]
                found[name].append([_copied(frame.f_locals[own]) for own in names])

        sys.setprofile(record)
        try:
            with np.errstate(all="ignore"):
                law_derivatives(plain, case, [0, 1]).law.survivors_at(0.7).density(rng.uniform(-0.4, 0.4, 3))
        finally:
            sys.setprofile(None)
        for name, own in found.items():
            for k in {len(own) - 1, *rng.integers(len(own), size=2)}:
                calls[name].append((own[k], [_for_loops(each, compiled, case) for each in own[k]]))
    calls |= {"sampled": _sampled_calls(rng), **_short_cut_calls(rng)}
    return calls | {name: [(each, each) for each in own] for name, own in scalars.items()}


def _copied(value):
    return value if isinstance(value, Problem | Scheme) else copy.deepcopy(value)


def _for_loops(value, compiled, case):
    if isinstance(value, Problem):
        return compiled.problem(case)
    if isinstance(value, Scheme):
        return pooled_scheme(value.order, value.cell_nodes, MAX_GRADING)
    if type(value) is tuple:
        return tuple(_for_loops(each, compiled, case) for each in value)
    return np.array(value, order="C") if isinstance(value, np.ndarray) else value


def _assert_close(ours, theirs, name, terms=0.0):
    """`terms` is the size of what may have cancelled."""
    if isinstance(theirs, tuple):
        for pair in zip(ours, theirs, strict=True):
            _assert_close(*pair, name)
    elif theirs is not None:
        theirs = np.asarray(theirs, dtype=float)
        scale = np.abs(theirs[np.isfinite(theirs)]).max(initial=1e-2 * terms)
        np.testing.assert_allclose(
            ours,
            theirs,
            rtol=1e-11,
            atol=1e-12 * scale + 1e-14 * ("balance" in name or "bessel" in name),
            err_msg=name,
        )


def compare(name, calls, run):
    """`run` takes a loop and its arguments."""
    assert calls, f"no solve called {name}"
    for for_arrays, for_loops in calls:
        if name in ("factor_unit_minus", "solve_factored"):  # each keeps the factors in its own form
            size = len(for_arrays[0])
            matrix, sides = (np.random.default_rng(size).normal(size=(rows, size)) for rows in (size, 2))
            theirs = _linear_algebra.solve_factored(*_linear_algebra.factor_unit_minus(matrix), sides)
            ours = run(
                _linear_loops.solve_factored_loop, *run(_linear_loops.factor_unit_minus_loop, matrix), sides
            )
        else:
            with np.errstate(all="ignore"):
                ours, theirs = run(PAIRS[name].loop, *for_loops), PAIRS[name].array(*for_arrays)
            for after, expected in zip(for_loops, for_arrays):
                if isinstance(expected, np.ndarray):  # some steps work in place
                    _assert_close(after, expected, name)
        is_product = name == "matrix_product"
        terms = (np.abs(for_arrays[0]) @ np.abs(for_arrays[1])).max() if is_product else 0.0
        _assert_close(ours, theirs, name, terms)


if __name__ == "__main__":
    from functools import cache

    import numba

    @cache
    def compiled_loop(loop):
        make_callable(loop)
        return numba.njit(loop, error_model="numpy", boundscheck=True, no_cfunc_wrapper=True)

    every = recorded_calls(1)
    for step in PAIRS:
        compare(step, every[step], lambda loop, *arguments: compiled_loop(loop)(*arguments))
    print(len(PAIRS))
