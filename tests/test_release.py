"""Programs written against the first release still run, and find what it found."""

import json

import numpy as np
import pytest
from release import replay

RECORDED = json.loads((replay.HERE / "results.json").read_text("utf-8"))
# A fit now takes four starts, as it did, and more where they do not agree on a clear maximum.
RECORDED["interface"]["likelihood.fit"]["starts"]["default"] = "None"
TOL = 2e-8  # the default tol, once for each version
FIT_TOL = 1e-4  # where the optimiser stops, and what differences make of the curvature


def differences(found, recorded, place=""):
    """Where a result has changed or gone. Results may gain entries."""
    if isinstance(recorded, dict) and isinstance(found, dict):
        for key, entry in recorded.items():
            if key in found:
                yield from differences(found[key], entry, f"{place}/{key}")
            else:
                yield f"{place}/{key} is gone"
    elif np.asarray(recorded).dtype.kind == "f" and np.shape(found) == np.shape(recorded):
        size = np.abs(recorded, where=np.isfinite(recorded), out=np.zeros(np.shape(recorded))).max(initial=0)
        is_estimate = "fit" in place and ("parameters" in place or "standard_errors" in place)
        allowed = FIT_TOL * size if is_estimate else TOL * (size if "pdf" in place else max(size, 1))
        if not np.allclose(found, recorded, rtol=0, atol=allowed):
            yield f"{place} is {found}, and was {recorded}"
    elif found != recorded:
        yield f"{place} is {found!r}, and was {recorded!r}"


# The recipes fit on the fastest installed target.
@pytest.mark.parametrize(
    "name",
    [
        pytest.param(n, marks=[pytest.mark.xdist_group("numba")] if n == "recipes.md" else [])
        for n in replay.PROGRAMS
    ],
)
def test_a_program_of_the_release_finds_the_same(name, tmp_path):
    assert list(differences(replay.run(name, tmp_path), RECORDED[name])) == []


@pytest.mark.parametrize("found", [{}, {"pdf": [0.0, 0.01 + 1e-9]}, {"pdf": [0.01]}, {"pdf": [0.0, np.nan]}])
def test_a_change_is_noticed(found):
    assert list(differences(found, {"pdf": [0.0, 0.01]}))
