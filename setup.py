"""Maps the top-level folders into the `swath` package and builds the native libraries."""

import os
import runpy
import sys
from pathlib import Path
from typing import Any

import setuptools
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

FOLDERS = "bench calib cpp_ext export formats metrics models runtime scripts train".split()  # noqa: SIM905


def packages() -> list[str]:
    found = (init.parent for folder in FOLDERS for init in Path(folder).rglob("__init__.py"))
    return ["swath", *sorted(".".join(("swath", *path.parts)) for path in found)]


def library(name: str) -> Extension:
    """Describe a library with a C interface, which ctypes loads.

    An install goes on without one that does not compile, unless SWATH_REQUIRE_NATIVE is 1.
    SWATH_SANITIZE names the compiler's sanitizers, for `make sanitize`.
    """
    folder = Path("cpp_ext", "cpu", name)
    flags = ["-O3", "-g0"]
    if sanitizers := os.environ.get("SWATH_SANITIZE"):
        flags = ["-O1", "-g1", "-fno-wrapv", f"-fsanitize={sanitizers}", "-fno-sanitize-recover"]
    return Extension(
        f"swath.cpp_ext._{name}",
        sources=sorted(map(str, folder.glob("*.cpp"))),
        depends=sorted(map(str, folder.rglob("*.h"))),
        language="c++",
        # No fused multiply-add contraction: every instruction set must round alike.
        extra_compile_args=[
            "-std=c++17",
            "-ffp-contract=off",
            "-fno-math-errno",
            "-Wno-psabi",
            *flags,
        ],
        extra_link_args=["-pthread", *flags],
        optional=os.environ.get("SWATH_REQUIRE_NATIVE") != "1",
    )


class BuildWithCuda(build_ext):
    """Adds the CUDA kernels and TensorRT plugins where nvcc and TensorRT's headers exist."""

    def run(self) -> None:
        super().run()
        tools = runpy.run_path("cpp_ext/gpu/toolchain.py")
        nvcc, headers = tools["find_nvcc"](), tools["find_headers"]()
        if os.environ.get("SWATH_CUDA") == "0" or not (nvcc and headers):
            return
        gpu = runpy.run_path("cpp_ext/gpu/device.py")["find_gpu"]()
        targets = tools["usual_capabilities"](nvcc) if isinstance(gpu, str) else [gpu.capability]
        folder = Path("cpp_ext") if self.inplace else Path(self.build_lib, "swath", "cpp_ext")
        try:
            tools["compile_library"](nvcc, headers, targets, folder / tools["library_name"]())
        except tools["CompileError"] as error:
            self.warn(f"no TensorRT plugins; swath plugins tries again. nvcc said:\n{error}")


def metadata() -> dict[str, Any]:
    """pyproject.toml's [project] for a setuptools too old to read it, such as JetPack 6's.

    That one would install a package named UNKNOWN, with no command, and report success.
    """
    version = int(setuptools.__version__.split(".")[0])
    if version < 64 and "develop" in sys.argv:  # it would link the folders under the wrong names
        sys.exit("This setuptools cannot install Swath as editable. Run: python3 -m pip install .")
    if version >= 61:
        return {}
    if sys.version_info >= (3, 11):
        import tomllib
    else:
        try:
            import tomli as tomllib
        except ImportError:  # built with no isolation
            from pip._vendor import tomli as tomllib
    project = tomllib.loads(Path("pyproject.toml").read_text(encoding="utf-8"))["project"]
    return {
        **{key: project[key] for key in ("name", "version", "description", "classifiers")},
        "python_requires": project["requires-python"],
        "install_requires": project["dependencies"],
        "extras_require": project["optional-dependencies"],
        "entry_points": {"console_scripts": list(map("=".join, project["scripts"].items()))},
    }


setup(
    **metadata(),
    license="Apache-2.0",
    packages=packages(),
    package_dir={"swath": "package"} | {f"swath.{folder}": folder for folder in FOLDERS},
    # The CUDA sources ship, for swath plugins to compile on the device.
    package_data={
        "": ["py.typed"],
        "swath.cpp_ext": ["cuda/*"],
        "swath.runtime.monitor": ["*.html", "*.css", "*.js"],
    },
    include_package_data=False,
    cmdclass={"build_ext": BuildWithCuda},
    ext_modules=[library("ingest"), library("engine"), library("boxes")],
)
