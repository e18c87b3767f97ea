"""The parts of `make wheels` that need no download. `make arm-test` builds and runs the wheels."""

import os
import platform
import runpy
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
from building import REPOSITORY
from packaging.requirements import Requirement

SCRIPTS = REPOSITORY / ".ci" / "wheels"
audit = runpy.run_path(str(SCRIPTS / "audit.py"))
dependencies = runpy.run_path(str(SCRIPTS / "dependencies.py"))
PROCESSOR = platform.machine()
THIS_PYTHON = "Python {}.{} on {}".format(*sys.version_info[:2], PROCESSOR)


def write_wheel(folder, name, needs=(), files=()):
    path, info = folder / f"{name}-1-py3-none-any.whl", f"{name}-1.dist-info"
    lines = ["Metadata-Version: 2.1", f"Name: {name}", "Version: 1"]
    with zipfile.ZipFile(path, "w") as wheel:
        lines += [f"Requires-Dist: {need}" for need in needs]
        wheel.writestr(f"{info}/METADATA", "\n".join(lines))
        wheel.writestr(f"{info}/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true\n")
        wheel.writestr(f"{info}/RECORD", "")
        for file, content in dict(files).items():
            wheel.writestr(file, content)
    return path


def compile_library(folder, name, source, *flags):
    command = ["gcc", "-shared", "-fPIC", "-xc", "-", "-xnone", *flags, "-o", name]
    subprocess.run(command, input=source, text=True, cwd=folder, check=True)
    return (folder / name).read_bytes()


@pytest.mark.parametrize(
    ("needed", "version", "flags", "fault"),
    [
        ("libm.so.6", "GLIBC_2.35", [], None),
        ("libm.so.6", "GLIBC_2.4", [], None),
        ("libm.so.6", "GLIBC_2.36", [], "needs GLIBC_2.36, which Ubuntu 22.04 lacks"),
        ("libm.so.6", "GLIBC_ABI_DT_RELR", [], "needs GLIBC_ABI_DT_RELR, which Ubuntu 22.04 lacks"),
        ("libstdc++.so.6", "GLIBCXX_3.4.30", [], None),
        ("libstdc++.so.6", "GLIBCXX_3.4.31", [], "needs GLIBCXX_3.4.31, which Ubuntu 22.04 lacks"),
        ("libgomp.so.1", "GCC_3.0", [], "needs libgomp.so.1, which a plain system lacks"),
        ("libm.so.6", "GLIBC_2.35", ["-Wl,-rpath,/build"], "looks for libraries in /build"),
    ],
)
def test_the_audit_refuses_what_jetpack_6_cannot_load(tmp_path, needed, version, flags, fault):
    (tmp_path / "versions").write_text(f"{version} {{ global: f; }};")
    linking = f"-Wl,-soname,{needed},--version-script,versions"
    compile_library(tmp_path, "system.so", "void f(void) {}", linking)
    source = "void f(void); void g(void) { f(); }"
    library = compile_library(tmp_path, "_engine.so", source, "system.so", *flags)
    wheel = write_wheel(tmp_path, "swath", files={"swath/_engine.so": library})
    faults = list(audit["wheel_faults"](wheel, PROCESSOR, ["_engine"]))
    assert faults == ([f"swath/_engine.so {fault}"] if fault else [])


def test_the_audit_fails_for_an_absent_library_and_another_processor(tmp_path):
    library = compile_library(tmp_path, "_engine.so", "")
    wheel = write_wheel(tmp_path, "swath", files={"swath/_engine.so": library})
    (other,) = set(audit["MACHINES"]) - {PROCESSOR}
    command = [sys.executable, SCRIPTS / "audit.py", wheel, other, "_engine", "_ingest"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 1 and "_ingest is absent" in done.stderr
    assert f"_engine.so is not a library for {other}" in done.stderr


@pytest.mark.parametrize(
    ("processor", "python", "wanted"),
    [
        ("aarch64", "3.10", {"numpy<2", "pycuda", "tomli"}),
        ("x86_64", "3.12", {"tensorrt", "pycuda"}),
    ],
)
def test_dependencies_are_those_of_the_other_machine(tmp_path, processor, python, wanted):
    needs = [
        "numpy<2; python_version < '3.11'",
        "pycuda; extra == 'tensorrt'",
        "tensorrt; platform_machine != 'aarch64' and extra == 'tensorrt'",
        "torch; extra == 'train'",
    ]
    wheels = [
        write_wheel(tmp_path, "swath", needs),
        write_wheel(tmp_path, "PyCUDA", ["tomli; python_full_version < '3.11.0'"]),
    ]
    known, machine = (
        dependencies["read_metadata"](wheels),
        dependencies["describe"](processor, python),
    )
    found = dependencies["closure"]([Requirement("swath[tensorrt]")], known, machine)
    assert set(map(str, found)) == wanted | {"swath[tensorrt]"}


@pytest.fixture
def folder(tmp_path):
    """A folder as `make wheels` leaves it, with a Swath that holds one word."""
    import ensurepip

    folder = tmp_path / "the wheels"
    folder.mkdir()
    shutil.copy(SCRIPTS / "install", folder)
    (folder / "target.txt").write_text(f"{THIS_PYTHON}\n")
    (folder / "requirements.txt").write_text("swath\n")
    write_wheel(folder, "swath", files={"swath.py": "print('first')"})
    for pip in Path(ensurepip.__file__).parent.glob("_bundled/pip-*.whl"):
        shutil.copy(pip, folder)
    return folder


def install(folder, *words):
    command, settings = [folder / "install", *words], os.environ | {"PYTHON": sys.executable}
    return subprocess.run(command, cwd=folder.parent, env=settings, capture_output=True, text=True)


@pytest.mark.slow
def test_installing_again_replaces_swath_and_shows_the_systems_packages(folder, tmp_path):
    if not any(folder.glob("pip-*.whl")):
        pytest.skip("this Python has no wheel of pip")
    environment = tmp_path / "my environment"
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", environment], check=True)
    for word in "first", "second":
        write_wheel(folder, "swath", files={"swath.py": f"print('{word}')"})
        done = install(folder, environment, "--no-compile")
        assert done.returncode == 0, done.stderr
        command = [environment / "bin/python", "-IBm", "swath"]
        assert subprocess.check_output(command, text=True) == f"{word}\n"
    assert (environment / "bin/pip").is_file()
    assert "include-system-site-packages = true" in (environment / "pyvenv.cfg").read_text()


@pytest.mark.parametrize(
    ("words", "target", "cause"),
    [
        ([], THIS_PYTHON, "Name one folder"),
        (["--help"], THIS_PYTHON, "Name one folder"),
        (["the wheels"], THIS_PYTHON, "is not a virtual environment"),
        (["new"], "Python 3.9 on aarch64", f"is {THIS_PYTHON}. Use another"),
    ],
)
def test_an_install_that_cannot_work_changes_nothing(folder, tmp_path, words, target, cause):
    (folder / "target.txt").write_text(target)
    before = set(tmp_path.rglob("*"))
    done = install(folder, *words)
    assert done.returncode == 1 and cause in done.stderr
    assert set(tmp_path.rglob("*")) == before
