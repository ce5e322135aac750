"""Thin adapters. Each needs its library, which its extra installs."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from types import ModuleType

from fedrobust.hosts import HOSTS, UnsupportedVersionError


@contextmanager
def _needs(library: str, extra: str) -> Iterator[None]:
    """Tell a missing library from a version that we do not support, and from a broken one."""
    try:
        yield
    except UnsupportedVersionError:
        raise
    except ImportError as error:
        package = (error.name or "").partition(".")[0]
        install = f'pip install {library}, or from a clone of fedrobust, pip install ".[{extra}]"'
        if not _is_installed(library):
            raise ModuleNotFoundError(
                f"this adapter needs {library}: {install}", name=library
            ) from error
        if package == library:
            raise HOSTS[library].unsupported(str(error)) from error
        if package and not _is_installed(package):
            raise ModuleNotFoundError(
                f"{library} is installed, but its dependency {package} is not; install the "
                f"package that provides that module",
                name=package,
            ) from error
        raise  # The fault lies in some other package, which the error names.
    except AttributeError as error:  # Base classes and constants are looked up on import.
        owner = error.obj
        home = owner.__name__ if isinstance(owner, ModuleType) else getattr(owner, "__module__", "")
        if str(home).partition(".")[0] == library:
            raise HOSTS[library].unsupported(str(error)) from error
        raise


def _is_installed(package: str) -> bool:
    if package in sys.modules:
        return sys.modules[package] is not None
    try:
        return find_spec(package) is not None
    except ImportError:  # An import hook may refuse it.
        return False
