"""Long marches hand their distant past to fewer nodes."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from symgen import Model
from symgen.runtime.backends import _callback as callback
from symgen.runtime.methods.volterra import _compression
from symgen.runtime.methods.volterra._compression import compressed_history

WEAK_LEAK = Model(drift="sin(40*t) - x/20", diffusion=0.4, x0=0, lower=-1.5, upper=1, t_max=12)


def felt(nodes, shift, variance):
    masses, offsets, variances = nodes
    return masses @ (
        np.exp(-((offsets + shift) ** 2) / (2 * (variances + variance))) / np.sqrt(variances + variance)
    )


@settings(max_examples=30)
@given(st.integers(0, 10**6), st.floats(0, 0.3), st.floats(-2, 2), st.floats(0, 3))
def test_stand_ins_give_the_same_density_ever_after(seed, wobble, shift, variance):
    rng, variances = np.random.default_rng(seed), np.linspace(8, 1, 4000)
    nodes = np.array(
        [rng.uniform(size=4000) / 2000, variances / 4 + wobble * np.sin(90 * variances), variances]
    )
    fewer = compressed_history(nodes, 1, 1e-9)
    assert fewer.shape[1] < 1000
    assert felt(fewer, shift, variance) == pytest.approx(felt(nodes, shift, variance), abs=2e-9)


def test_a_long_oscillation_agrees_with_the_forward_equation(target, monkeypatch):
    counts = []

    def counted(nodes, *rest):
        counts.append((nodes.shape[1], (fewer := compressed_history(nodes, *rest)).shape[1]))
        return fewer

    for module in (callback, _compression):
        monkeypatch.setattr(module, "compressed_history", counted)
    solution, times = WEAK_LEAK.compile(target).solve(tol=1e-7), np.linspace(0, 12, 500)
    assert any(after < before / 2 for before, after in counts)
    hidden = Model(drift="sin(40*t) - x/20 + x**3/10**12", diffusion=0.4, x0=0, lower=-1.5, upper=1, t_max=12)
    expected = hidden.solve(tol=1e-7).pdf(times, "upper")
    assert solution.pdf(times, "upper") == pytest.approx(expected, abs=2e-7 * expected.max())


def test_an_interrupt_passes_through_compiled_code(target, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    for module in (callback, _compression):
        monkeypatch.setattr(module, "compressed_history", interrupt)
    with pytest.raises(KeyboardInterrupt):
        WEAK_LEAK.compile(target).solve(tol=1e-7)
