"""Compiles the optional kernel. Without a compiler or an x86 processor, the wheel is pure."""

import os
import platform
import shlex
import subprocess
import sys
import sysconfig
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

SOURCES = ["fedrobust/geometry/kernel.c", "fedrobust/geometry/small.c"]
LIBRARY = "fedrobust/geometry/kernel.avx2.so"


def target() -> tuple[list[str], str]:
    """Return the compiler's flags for this system, and the wheel's platform tag."""
    if sys.platform == "darwin":
        # Python's own tag may say universal2, which would offer this wheel to Apple silicon.
        return ["-arch", "x86_64", "-mmacosx-version-min=10.15"], "macosx_10_15_x86_64"
    return [], sysconfig.get_platform().replace("-", "_").replace(".", "_")


class KernelHook(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        library = Path(self.root, LIBRARY)
        if platform.machine() != "x86_64":
            library.unlink(missing_ok=True)
            return
        # Another environment may be running on this checkout, so the library is never missing.
        fresh = library.with_name(f"kernel.{os.getpid()}.partial.so")
        compiler = shlex.split(os.environ.get("CC", "cc"))
        flags, system = target()
        command = [*compiler, *flags, "-O3", "-shared", "-fPIC", "-o", str(fresh), *SOURCES, "-lm"]
        try:
            subprocess.run(command, cwd=self.root, check=True)
        except (OSError, subprocess.CalledProcessError) as error:
            library.unlink(missing_ok=True)  # It was built from other source.
            self.app.display_warning(f"fedrobust will use NumPy in place of its kernel: {error}")
            return
        fresh.replace(library)
        build_data["artifacts"].append(LIBRARY)
        build_data.update(pure_python=False, tag=f"py3-none-{system}")
