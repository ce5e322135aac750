"""The versions of each host library that we support, and the error for one that lacks a name.

Each host's private names stand in one file, which checks them here when its adapter starts.
"""

import sys
from dataclasses import dataclass
from importlib import import_module, metadata
from typing import Any


class UnsupportedVersionError(ImportError):
    """The installed version of a host lacks something that we need."""


@dataclass(frozen=True)
class Framework:
    """A library that runs our code.

    Attributes:
        package: Its name, both to pip and to `import`.
        oldest: The least version that pyproject.toml admits.
        newest: The latest version that the tests have passed on.
    """

    package: str
    oldest: str
    newest: str

    def require(self, module: str, *paths: str) -> None:
        """Raise unless the module exists, and has each of these dotted paths of attributes."""
        try:
            owner = import_module(module)
        except ImportError as error:
            raise self.lacks(module) from error
        self._require(owner, module, paths)

    def require_on(self, instance: object, *paths: str) -> None:
        """Raise unless one of the host's objects has each of these dotted paths of attributes."""
        self._require(instance, type(instance).__name__, paths)

    def lacks(self, name: str) -> UnsupportedVersionError:
        return self.unsupported(f"it lacks {name}")

    def unsupported(self, cause: str) -> UnsupportedVersionError:
        return UnsupportedVersionError(
            f"fedrobust cannot work with {self.package} {self._installed()}: {cause}. It supports "
            f"{self.package}>={self.oldest}, tested up to {self.newest}; install such a version, "
            f"or a later fedrobust",
            name=self.package,
        )

    def _require(self, owner: object, title: str, paths: tuple[str, ...]) -> None:
        for path in paths:
            found: Any = owner
            try:
                for name in path.split("."):
                    found = getattr(found, name)
            except AttributeError as error:
                raise self.lacks(f"{title}.{path}") from error

    def _installed(self) -> str:
        try:
            return metadata.version(self.package)
        except metadata.PackageNotFoundError:  # A nightly build may go by another name.
            return str(getattr(sys.modules.get(self.package), "__version__", "(version unknown)"))


FLOWER = Framework("flwr", oldest="1.42", newest="1.42")
NVFLARE = Framework("nvflare", oldest="2.9", newest="2.9")
RAY = Framework("ray", oldest="2.55", newest="2.61")
TORCH = Framework("torch", oldest="2.4", newest="2.13")
HOSTS = {host.package: host for host in (FLOWER, NVFLARE, RAY, TORCH)}
