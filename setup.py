"""Builds the fused CPU kernels. If that fails the install goes on, and trgpu runs array code."""

import sysconfig
from glob import glob

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

# No contraction into fused multiply-adds, so that every instruction set gives the same bits.
# -fno-trapping-math changes no value; it lets comparisons be vectorised.
GCC_FLAGS = ["-std=c++17", "-O3", "-g0", "-ffp-contract=off", "-fno-trapping-math", "-pthread"]
MSVC_FLAGS = ["/std:c++17", "/O2", "/fp:precise", "/EHsc", "/utf-8"]
# One wheel serves every later Python, except a free-threaded one, which has no stable interface.
IS_STABLE = not sysconfig.get_config_var("Py_GIL_DISABLED")


class BuildKernels(build_ext):
    def build_extension(self, ext: Extension) -> None:
        msvc = self.compiler.compiler_type == "msvc"
        ext.extra_compile_args = MSVC_FLAGS if msvc else GCC_FLAGS
        ext.extra_link_args = [] if msvc else ["-pthread"]
        super().build_extension(ext)


setup(
    ext_modules=[
        Extension(
            "trgpu._backends._cpu_kernels",
            sources=["kernels/cpu_module.cpp"],
            depends=sorted(glob("kernels/*.h")),
            define_macros=[("Py_LIMITED_API", "0x030B0000")] if IS_STABLE else [],
            language="c++",
            py_limited_api=IS_STABLE,
            optional=True,
        )
    ],
    cmdclass={"build_ext": BuildKernels},
    options={"bdist_wheel": {"py_limited_api": "cp311"}} if IS_STABLE else {},
)
