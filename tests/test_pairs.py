"""Every array step agrees with its loop, and no loop leaves its arrays."""

import os
import subprocess
import sys

import loop_pairs
import pytest


@pytest.fixture(scope="module")
def calls():
    return loop_pairs.recorded_calls(0)


@pytest.mark.xdist_group("pairs")
@pytest.mark.parametrize("name", loop_pairs.PAIRS)
def test_in_plain_python(name, calls, monkeypatch):
    """Here the indices that go into machine instructions are checked too."""
    monkeypatch.setattr("symgen.runtime.backends._mirror_loop.coefficient_table", _table_for_either_target)
    loop_pairs.compare(name, calls[name], lambda loop, *arguments: loop(*arguments))


@pytest.mark.xdist_group("pairs")
def test_compiled_with_bounds_checks():
    environment = os.environ | {"NUMBA_BOUNDSCHECK": "1", "NUMBA_OPT": "0"}
    environment["NUMBA_CACHE_DIR"] = os.path.join(os.environ["SYMGEN_CACHE_DIR"], "checked")
    result = subprocess.run(
        [sys.executable, loop_pairs.__file__], env=environment, capture_output=True, text=True
    )
    assert result.stdout.split() == [str(len(loop_pairs.PAIRS))], result.stderr[-3000:]


def _table_for_either_target(problem, *arguments):
    """What Numba does when one loop calls another step."""
    pair = loop_pairs.PAIRS["coefficient_table"]
    return (pair.loop if hasattr(problem.formulas, "shape") else pair.array)(problem, *arguments)
