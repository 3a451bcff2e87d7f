"""Builds the compiled loops. Without a compiler the installation goes on, and numpy stands in."""

from setuptools import Extension, setup

flags = ["-O3", "-fno-math-errno", "-fno-trapping-math", "-ffp-contract=fast"]
loops = Extension(
    "hsparafac.kernels._loops",
    [f"hsparafac/kernels/compiled/_{name}.c" for name in ("loops", "products", "products64")],
    depends=["hsparafac/kernels/compiled/_vectors.h"],
    extra_compile_args=flags,
    py_limited_api=True,
    optional=True,
)
setup(ext_modules=[loops], options={"bdist_wheel": {"py_limited_api": "cp311"}})
