"""The one launcher of child processes."""

import ast
import subprocess
from pathlib import Path

import pytest

from swath.runtime import processes
from swath.runtime.processes import COMMAND_LINE, describe_exit, run_module, start_module


@pytest.mark.parametrize("on_path", [False, True])
def test_nothing_in_the_working_folder_is_imported(tmp_path, monkeypatch, on_path):
    for name in "signal", "runpy", "numpy", "argparse":
        (tmp_path / f"{name}.py").write_text("open('ran', 'w')")
    monkeypatch.chdir(tmp_path)
    if on_path:
        monkeypatch.setenv("PYTHONPATH", ".:")
        monkeypatch.syspath_prepend(tmp_path)
    done = run_module(COMMAND_LINE, "--version")
    assert (done.returncode, (tmp_path / "ran").exists()) == (0, False), done.stderr


def test_a_child_that_does_not_end_is_killed():
    endless = "timeit", "-n1", "import time; time.sleep(99)"
    with pytest.raises(subprocess.TimeoutExpired):
        run_module(*endless, timeout=0.2)
    with start_module(*endless) as child:
        child.kill()
    assert (describe_exit(child.returncode), describe_exit(3)) == ("Killed", "exit status 3")


def test_no_other_module_starts_an_interpreter():
    launcher = Path(processes.__file__)
    for folder in "runtime", "export", "train", "bench", "scripts":
        for path in {*(launcher.parents[1] / folder).rglob("*.py")} - {launcher}:
            for node in ast.walk(ast.parse(path.read_text())):
                if isinstance(node, ast.List | ast.Tuple) and node.elts:
                    assert ast.unparse(node.elts[0]) != "sys.executable", path
