"""Builds the compiled loops. Without a compiler the installation goes on, and numpy stands in."""

import sysconfig
from pathlib import Path

from setuptools import Extension, setup

folder = Path("hsparafac/kernels/compiled")
flags = ["-O3", "-fno-math-errno", "-fno-trapping-math", "-ffp-contract=fast"]
variants = {"_loops": "PLAIN"}
if sysconfig.get_platform().endswith(("x86_64", "universal2")):
    variants |= {"_loops_avx2": "AVX2", "_loops_avx512": "AVX512"}
libraries = [
    Extension(
        f"hsparafac.kernels.{name}",
        sorted(path.as_posix() for path in folder.glob("*.c")),
        depends=sorted(path.as_posix() for path in folder.glob("*.h")),
        define_macros=[("MODULE", name), (instructions, None)],
        extra_compile_args=flags,
        py_limited_api=True,
        optional=True,
    )
    for name, instructions in variants.items()
]
# One after the other, since they share their object files' names.
options = {"bdist_wheel": {"py_limited_api": "cp311"}, "build_ext": {"parallel": 0}}
setup(ext_modules=libraries, options=options)
