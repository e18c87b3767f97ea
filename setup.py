"""Maps the top-level folders into the `swath` namespace and builds the native libraries."""

from pathlib import Path

from setuptools import Extension, setup

FOLDERS = "bench calib cpp_ext export formats metrics models runtime scripts train".split()  # noqa: SIM905


def packages() -> list[str]:
    found = (init.parent for folder in FOLDERS for init in Path(folder).rglob("__init__.py"))
    return sorted(".".join(("swath", *path.parts)) for path in found)


def library(name: str) -> Extension:
    """A C-ABI library loaded with ctypes. Optional: without a compiler the install goes on."""
    folder = Path("cpp_ext", "cpu", name)
    return Extension(
        f"swath.cpp_ext._{name}",
        sources=sorted(map(str, folder.glob("*.cpp"))),
        depends=sorted(map(str, folder.glob("*.h"))),
        language="c++",
        # No fused multiply-add contraction: every instruction set must round alike.
        extra_compile_args=["-std=c++17", "-O3", "-g0", "-ffp-contract=off", "-fno-math-errno"],
        extra_link_args=["-pthread"],
        optional=True,
    )


setup(
    packages=packages(),
    package_dir={f"swath.{folder}": folder for folder in FOLDERS},
    package_data={"": ["py.typed"]},
    ext_modules=[library("ingest"), library("engine")],
)
