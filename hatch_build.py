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
        Path(self.root, LIBRARY).unlink(missing_ok=True)  # A running process keeps the old one.
        if platform.machine() != "x86_64":
            return
        compiler = shlex.split(os.environ.get("CC", "cc"))
        try:
            command = [*compiler, "-O3", "-shared", "-fPIC", "-o", LIBRARY, SOURCE]
            subprocess.run(command, cwd=self.root, check=True)
        except (OSError, subprocess.CalledProcessError) as error:
            self.app.display_warning(f"fedrobust will use NumPy in place of its kernel: {error}")
            return
        system = sysconfig.get_platform().replace("-", "_").replace(".", "_")
        build_data["artifacts"].append(LIBRARY)
        build_data.update(pure_python=False, tag=f"py3-none-{system}")
