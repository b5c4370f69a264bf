"""Optional dependencies, and the command that installs each."""

import importlib.util

from symgen._errors import ModelError

_EXTRAS = {"numba": "fast", "matplotlib": "plot", "distributed": "dask"}


class MissingExtraError(ModelError, ImportError):
    """An optional dependency is needed and is not installed."""


def installed(package: str) -> bool:
    try:
        return importlib.util.find_spec(package) is not None
    except (ImportError, ValueError):
        return False


def require(package: str, purpose: str) -> None:
    if not installed(package):
        raise MissingExtraError(
            f'{purpose} needs {package}. Install it with: pip install "symgen[{_EXTRAS[package]}]"'
        )
