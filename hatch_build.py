"""Compiles the optional kernel. Without a compiler or an x86 processor, the wheel is pure."""

import os
import platform
import shlex
import subprocess
import sysconfig
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

SOURCE, LIBRARY = "fedrobust/geometry/kernel.c", "fedrobust/geometry/kernel.avx2.so"


class KernelHook(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        library = Path(self.root, LIBRARY)
        if platform.machine() != "x86_64":
            library.unlink(missing_ok=True)
            return
        # Another environment may be running on this checkout, so the library is never missing.
        fresh = library.with_name(f"kernel.{os.getpid()}.partial.so")
        compiler = shlex.split(os.environ.get("CC", "cc"))
        try:
            command = [*compiler, "-O3", "-shared", "-fPIC", "-o", str(fresh), SOURCE]
            subprocess.run(command, cwd=self.root, check=True)
        except (OSError, subprocess.CalledProcessError) as error:
            library.unlink(missing_ok=True)  # It was built from other source.
            self.app.display_warning(f"fedrobust will use NumPy in place of its kernel: {error}")
            return
        fresh.replace(library)
        system = sysconfig.get_platform().replace("-", "_").replace(".", "_")
        build_data["artifacts"].append(LIBRARY)
        build_data.update(pure_python=False, tag=f"py3-none-{system}")
