"""Faults to plant in the derivation or in the emitted text, each with the claim that has to refute it."""

import sys
from contextlib import contextmanager
from dataclasses import replace

import pytest
import sympy as sp

from symgen import _solver
from symgen.codegen import _render
from symgen.derive import _gaussian, _kernels
from symgen.derive._derivation import DerivationRecord
from symgen.model._symbols import symbol, t

MODEL = """
drift = "mu - x"
diffusion = 1
lower = "-1 + t/10"
upper = "1 + t/4"
x0 = 0
t_max = 1

[parameters]
mu = 0.3
"""


def _wrap(patch, owner, name, change):
    original = getattr(owner, name)
    patch.setattr(owner, name, lambda *arguments: change(original(*arguments), *arguments))


def _scaled_gamma(factor):
    return lambda patch: _wrap(patch, _kernels, "regularising_gamma", lambda gamma, law: factor * gamma)


def _dropped_slope(patch):
    _wrap(
        patch, _kernels, "derivative", lambda slope, formula, _: sp.S.Zero if formula == 1 + t / 4 else slope
    )


def _other_slope_in_cross_kernel(patch):
    def change(psi, derivation, side, gamma):
        if side == "lower" or gamma == 0:
            return psi
        own, other = derivation._boundaries["upper"], derivation._boundaries["lower"]
        # 1 for a path from the other boundary, and 0 for one from this.
        weight = ((symbol("y") - own.level) / (other.level - own.level)).subs(t, symbol("s"))
        return psi + weight**2 * (other.slope - own.slope) * derivation.transition_pdf.subs(
            symbol("x"), own.level
        )

    _wrap(patch, DerivationRecord, "_psi", change)


def _wrong_variance(patch):
    _wrap(
        patch, _gaussian, "Frame", lambda frame, *_: replace(frame, noise=frame.noise * sp.Rational(51, 50))
    )


def _changed_sign_in_code(patch):
    def change(text, *_):
        head, kernel = text.split("def psi(", 1)
        assert " + velocity" in kernel
        return f"{head}def psi({kernel.replace(' + velocity', ' - velocity', 1)}"

    _wrap(patch, _render, "render", change)


FAULTS = {
    "gamma-sign": (_scaled_gamma(-1), "the self-kernel vanishes"),
    "gamma-doubled": (_scaled_gamma(2), "the self-kernel vanishes"),
    "slope-dropped": (_dropped_slope, "dF/dt along the boundary"),
    "cross-slope": (_other_slope_in_cross_kernel, "the kernel is valid"),
    "variance": (_wrong_variance, "the density solves the forward equation"),
    "emitted-sign": (_changed_sign_in_code, "the emitted code"),
}


def _forget_solvers():
    _solver._compiled.cache_clear()
    for name in [name for name in sys.modules if name.startswith("symgen_")]:
        del sys.modules[name]


@contextmanager
def planted(name, folder):
    """Yields the start of the claim that the fault breaks. No faulty solver outlives the block."""
    plant, claim = FAULTS[name]
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SYMGEN_CACHE_DIR", str(folder))
        _forget_solvers()
        plant(patch)
        try:
            yield claim
        finally:
            _forget_solvers()
