import os

import pytest
from click.testing import CliRunner
from hypothesis import settings

from symgen.cli._main import main

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=150, database=None)
settings.load_profile("seeded")
os.environ["MPLBACKEND"] = "agg"


@pytest.fixture(scope="session", autouse=True)
def _own_cache(tmp_path_factory):
    os.environ["SYMGEN_CACHE_DIR"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture(params=["numpy", pytest.param("numba", marks=pytest.mark.xdist_group("numba"))])
def target(request):
    """One worker runs every test of the Numba target, so that the runtime is compiled once."""
    return request.param


@pytest.fixture
def symgen(tmp_path, monkeypatch):
    """Runs the command in an empty folder."""
    monkeypatch.chdir(tmp_path)
    return lambda *words: CliRunner().invoke(main, [str(word) for word in words], catch_exceptions=False)
