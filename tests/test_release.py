"""Programs written against each release still run, and find what it found."""

import re
from collections import defaultdict

import numpy as np
import pytest
from release import replay

RECORDED = {release: replay.results(release) for release in replay.RELEASES}
# A fit now takes four starts, as it did, and more where they do not agree on a clear maximum.
RECORDED["ddf006d"]["interface"]["likelihood.fit"]["starts"]["default"] = "None"
TOL = 2e-8  # the default tol, once for each version
FIT_TOL = 1e-4  # where the optimiser stops, and what differences make of the curvature
# Results that are promised less than the default tol, again once for each version.
OTHER_TOLS = {
    "3f30a36/inputs.md/block 5": 2e-6,  # it asks for tol=1e-6
    "3f30a36/inputs.md/block 6/log_likelihood": 2e-6,  # stages are kept within 100 tol
    "3f30a36/fitting.md/block 1/logs": 2e-7,  # likewise, and a likelihood's tol is 1e-9
    "3f30a36/recipes.md/block 2/cv": 2e-7,  # moments with no horizon are within 1e-7
}


def is_numeric(value):
    """Whether it is a float, or a regular array that has one."""
    try:
        return np.asarray(value).dtype.kind == "f"
    except ValueError:
        return False


def differences(found, recorded, place="", tol=TOL):
    """Where a result has changed or gone. Results may gain entries."""
    tol = OTHER_TOLS.get(place, tol)
    if isinstance(recorded, dict) and isinstance(found, dict):
        for key, entry in recorded.items():
            if key in found:
                yield from differences(found[key], entry, f"{place}/{key}", tol)
            else:
                yield f"{place}/{key} is gone"
    elif is_numeric(recorded) and is_numeric(found) and np.shape(found) == np.shape(recorded):
        size = np.abs(recorded, where=np.isfinite(recorded), out=np.zeros(np.shape(recorded))).max(initial=0)
        is_estimate = re.search(r"/fit(\.json)?/", place) and (
            "parameters" in place or "standard_errors" in place
        )
        allowed = FIT_TOL * size if is_estimate else tol * (size if "pdf" in place else max(size, 1))
        if not np.allclose(found, recorded, rtol=0, atol=allowed):
            yield f"{place} is {found}, and was {recorded}"
    elif found != recorded:
        yield f"{place} is {found!r}, and was {recorded!r}"


def distinct_programs():
    """A program that several releases share runs once, and is compared with the results of each."""
    sharing = defaultdict(list)
    for release in replay.RELEASES:
        for program in replay.programs(release).items():
            sharing[program].append(release)
    for (name, _), releases in sharing.items():
        # These pages fit on the fastest installed target.
        marks = [pytest.mark.xdist_group("numba")] if name in ("recipes.md", "fitting.md") else []
        yield pytest.param(name, releases, marks=marks, id="-".join([*releases, name]))


@pytest.mark.parametrize(("name", "releases"), list(distinct_programs()))
def test_a_program_of_a_release_finds_the_same(name, releases, tmp_path):
    found = replay.run(releases[-1], name, tmp_path)
    for release in releases:
        assert list(differences(found, RECORDED[release][name], f"{release}/{name}")) == []


@pytest.mark.parametrize("release", replay.RELEASES)
def test_no_recorded_program_is_missing(release):
    assert set(replay.programs(release)) == set(RECORDED[release])


@pytest.mark.parametrize("found", [{}, {"pdf": [0.0, 0.01 + 1e-9]}, {"pdf": [0.01]}, {"pdf": [0.0, np.nan]}])
def test_a_change_is_noticed(found):
    assert list(differences(found, {"pdf": [0.0, 0.01]}))
