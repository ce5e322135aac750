"""Thin adapters. Each needs its library, which its extra installs."""

from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def _needs(library: str, extra: str) -> Iterator[None]:
    try:
        yield
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"this adapter needs {library}: pip install {library}, or from a clone of fedrobust, "
            f'pip install ".[{extra}]"',
            name=error.name,
        ) from error
