"""The memory and time of `fedrobust merge` on ten files. It needs Linux, and room for them.

Usage: python -m simulations.benchmarks.merging [GB IN EACH FILE]
"""

import re
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import ml_dtypes
import numpy as np
from safetensors.numpy import save_file

from simulations.benchmarks.audited import print_row

FILES = 10
LEAVES = 16


def fill(folder: Path, size: float, dtype: Any) -> None:
    """Each model has a float32 leaf too, as mixed precision leaves its norms."""
    rng = np.random.default_rng(0)
    width = int(size / LEAVES / np.dtype(dtype).itemsize)
    for site in range(FILES):
        leaf = rng.standard_normal(width, np.float32).astype(dtype)
        model = {f"layer{number}": leaf for number in range(LEAVES)}
        save_file(model | {"norm": rng.random(999, np.float32)}, folder / f"{site}.safetensors")


def own_memory(folder: Path) -> int:
    """Merge the folder, and return the most bytes that were not mapped from a file."""
    command = Path(sys.executable).with_name("fedrobust")
    words: list[Any] = [command, "merge", folder, "--byzantine=2", "--counts", "1,2," * 4 + "3,4"]
    words += ["--base", folder / "base.safetensors", "--out", folder / "out.safetensors"]
    peak = 0
    with subprocess.Popen(words, stdout=subprocess.DEVNULL) as process:
        while process.poll() is None:
            with suppress(OSError):
                status = Path(f"/proc/{process.pid}/status").read_text()
                peak = max([peak, *map(int, re.findall(r"RssAnon:\s+(\d+)", status))])
            time.sleep(0.005)
    if process.returncode:
        raise SystemExit(f"the merge ended with status {process.returncode}")
    return 1024 * peak


def main(size: float) -> None:
    print_row("dtype", "memory, in results", "seconds")
    for dtype in np.float32, ml_dtypes.bfloat16:
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            fill(folder, size, dtype)
            (folder / "base.safetensors").write_bytes((folder / "0.safetensors").read_bytes())
            start = time.perf_counter()
            memory = own_memory(folder) / size
            print_row(np.dtype(dtype).name, f"{memory:.2f}", f"{time.perf_counter() - start:.0f}")


if __name__ == "__main__":
    main(1e9 * float(sys.argv[1] if len(sys.argv) > 1 else 1))
