import os

import pytest
from click.testing import CliRunner
from hypothesis import settings

from symgen.cli._main import main

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=150, database=None)
settings.load_profile("seeded")
os.environ["MPLBACKEND"] = "agg"


@pytest.fixture(scope="session", autouse=True)
def _own_cache(request):
    """Kept from run to run, like Numba's code in it. Its keys cover the source, so none goes stale."""
    os.environ["SYMGEN_CACHE_DIR"] = str(request.config.cache.mkdir("symgen"))


@pytest.fixture(params=["numpy", pytest.param("numba", marks=pytest.mark.xdist_group("numba"))])
def target(request):
    """One worker runs every test of the Numba target, so that the runtime is compiled once."""
    return request.param


@pytest.fixture
def symgen(tmp_path, monkeypatch):
    """Runs the command in an empty folder."""
    monkeypatch.chdir(tmp_path)
    return lambda *words: CliRunner().invoke(main, [str(word) for word in words], catch_exceptions=False)
