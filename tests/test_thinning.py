"""Long marches hand their distant past to fewer particles."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from symgen import Model
from symgen.runtime.targets import _thinning as callback
from symgen.runtime.volterra._thinning import thinned_particles

WEAK_LEAK = Model(drift="sin(40*t) - x/20", diffusion=0.4, x0=0, lower=-1.5, upper=1, t_max=12)


def felt(particles, shift, spread):
    masses, gaps, spreads = particles
    return masses @ (np.exp(-((gaps + shift) ** 2) / (2 * (spreads + spread))) / np.sqrt(spreads + spread))


@settings(max_examples=30)
@given(st.integers(0, 10**6), st.floats(0, 0.3), st.floats(-2, 2), st.floats(0, 3))
def test_stand_ins_give_the_same_density_ever_after(seed, wobble, shift, spread):
    rng, spreads = np.random.default_rng(seed), np.linspace(8, 1, 4000)
    particles = np.array(
        [rng.uniform(size=4000) / 2000, spreads / 4 + wobble * np.sin(90 * spreads), spreads]
    )
    fewer = thinned_particles(particles, 1, 1e-9)
    assert fewer.shape[1] < 1000
    assert felt(fewer, shift, spread) == pytest.approx(felt(particles, shift, spread), abs=2e-9)


def test_a_long_oscillation_agrees_with_the_forward_equation(target, monkeypatch):
    counts = []

    def counted(particles, *rest):
        counts.append((particles.shape[1], (fewer := thinned_particles(particles, *rest)).shape[1]))
        return fewer

    monkeypatch.setattr(callback, "thinned_particles", counted)
    solution, times = WEAK_LEAK.compile(target).solve(tol=1e-7), np.linspace(0, 12, 500)
    assert any(after < before / 2 for before, after in counts)
    hidden = Model(drift="sin(40*t) - x/20 + x**3/10**12", diffusion=0.4, x0=0, lower=-1.5, upper=1, t_max=12)
    expected = hidden.solve(tol=1e-7).pdf(times, "upper")
    assert solution.pdf(times, "upper") == pytest.approx(expected, abs=2e-7 * expected.max())


def test_an_interrupt_passes_through_compiled_code(target, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(callback, "thinned_particles", interrupt)
    with pytest.raises(KeyboardInterrupt):
        WEAK_LEAK.compile(target).solve(tol=1e-7)
