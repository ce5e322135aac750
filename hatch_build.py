"""Compiles the optional kernel, once for each instruction set. Without it, the wheel is pure."""

import os
import platform
import shlex
import subprocess
import sys
import sysconfig
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

FOLDER = "fedrobust/geometry"
SOURCES = [f"{FOLDER}/kernel.c", f"{FOLDER}/small.c"]
FLAGS = ["-O3", "-ffp-contract=fast", "-Wno-psabi", "-shared", "-fPIC"]
AVX2 = ["-mavx2", "-mfma", "-mf16c"]
BUILDS = {
    "x86_64": {"avx2": AVX2, "avx512": [*AVX2, "-mavx512f", "-mavx512vl"]},
    "aarch64": {"neon": []},
    "arm64": {"neon": []},
}


def target() -> tuple[list[str], str]:
    """Return the compiler's flags for this system, and the wheel's platform tag."""
    if sys.platform == "darwin":
        # Python's own tag may say universal2, which would offer this wheel to the other processor.
        machine = platform.machine()
        return ["-arch", machine, "-mmacosx-version-min=11.0"], f"macosx_11_0_{machine}"
    return [], sysconfig.get_platform().replace("-", "_").replace(".", "_")


class KernelHook(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        is_wanted = os.environ.get("FEDROBUST_KERNEL") != "0"
        builds = BUILDS.get(platform.machine(), {}) if is_wanted else {}
        flags, system = target()
        for name, own_flags in builds.items():
            library = f"{FOLDER}/kernel.{name}.so"
            if self.compile(Path(self.root, library), [*flags, *own_flags]):
                build_data["artifacts"].append(library)
                build_data.update(pure_python=False, tag=f"py3-none-{system}")

    def compile(self, library: Path, flags: list[str]) -> bool:
        # Another environment may be running on this checkout, so the library is never missing.
        fresh = library.with_name(f"kernel.{os.getpid()}.partial.so")
        compiler = shlex.split(os.environ.get("CC", "cc"))
        command = [*compiler, *FLAGS, *flags, "-o", str(fresh), *SOURCES, "-lm"]
        try:
            subprocess.run(command, cwd=self.root, check=True)
        except (OSError, subprocess.CalledProcessError) as error:
            library.unlink(missing_ok=True)  # It was built from other source.
            self.app.display_warning(f"fedrobust goes without {library.name}: {error}")
            return False
        fresh.replace(library)
        return True
