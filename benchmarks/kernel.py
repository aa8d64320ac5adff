"""What fraction of the core's measured peak the reflection kernel reaches. Needs GCC or Clang."""

import os
import subprocess
import tempfile
from pathlib import Path

from common import heading, row

from aem import _core

SOURCE = Path(__file__).parents[1] / "cpp/src"
FLAGS = {
    "avx512": ["-mavx512f", "-mfma", "-DAEM_X86", "-DLANES=8", "-DKERNELS=kAvx512"],
    "avx2": ["-mavx2", "-mfma", "-DAEM_X86", "-DLANES=4", "-DKERNELS=kAvx2"],
    "portable": ["-DLANES=2", "-DKERNELS=kPortable"],
}

if __name__ == "__main__":
    heading("instructions", "work", "MFLOP", "µs", "GFLOP/s", "peak GFLOP/s", "of peak")
    for name in _core.instruction_sets():
        with tempfile.TemporaryDirectory() as folder:
            sources = [Path(__file__).with_suffix(".cpp"), SOURCE / f"simd/{name}.cpp"]
            options = ["-std=c++17", "-O3", "-fno-math-errno", *FLAGS[name], f"-I{SOURCE}"]
            subprocess.run(
                [os.environ.get("CXX", "c++"), *options, *sources, "-o", f"{folder}/kernel"],
                check=True,
            )
            lines = subprocess.check_output([f"{folder}/kernel"], text=True).splitlines()
        for work, line in zip(("forward", "with Jacobian"), lines, strict=True):
            count, seconds, peak = map(float, line.split())
            rate = count / seconds
            row(
                name,
                work,
                f"{count / 1e6:.2f}",
                f"{1e6 * seconds:.0f}",
                f"{rate / 1e9:.1f}",
                f"{peak / 1e9:.1f}",
                f"{rate / peak:.0%}",
            )
