"""Optional dependencies, and the command that installs each."""

import importlib.util

from symgen._errors import ModelError

_EXTRAS = {"numba": "fast", "matplotlib": "plot", "distributed": "dask", "pymc": "pymc"}


class MissingExtraError(ModelError, ImportError):
    """An optional dependency is needed and is not installed."""


def installed(package: str) -> bool:
    try:
        return importlib.util.find_spec(package) is not None
    except (ImportError, ValueError):
        return False


def numba_works() -> bool:
    """Whether Numba can compile here. It may be installed beside a NumPy that it refuses, or switched off."""
    try:
        import numba
    except Exception:  # a broken LLVM raises OSError, a mismatched NumPy ImportError or SystemError
        return False
    return not numba.config.DISABLE_JIT


def require(package: str, purpose: str) -> None:
    if not installed(package):
        raise MissingExtraError(
            f'{purpose} needs {package}. Install it with: pip install "symgen[{_EXTRAS[package]}]"'
        )
