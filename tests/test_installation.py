"""The launcher, and the package as pip builds it."""

import os
import shutil
import subprocess
import sys

import pytest
from helpers import ROOT, run


@pytest.fixture
def clone(tmp_path):
    ignore = shutil.ignore_patterns(".*", "build", "*.egg-info", "__pycache__", "*.png")
    return shutil.copytree(ROOT, tmp_path / "a clone", ignore=ignore)


def test_the_launcher_runs_its_own_checkout_where_the_caller_is(clone, tmp_path):
    script = (
        "import importlib.util, os; print(importlib.util.find_spec('lsgr_fd').origin,"
        " os.getcwd(), os.environ['PYTHONPATH'], input(), sep='\\n')"
    )
    path = f"{ROOT}{os.pathsep}/mine"
    command = [clone / "with-firedrake", "python", "-c", script]
    result = run(*command, cwd=tmp_path, env={"PYTHONPATH": path}, input="typed")
    origin, folder, paths, typed = result.stdout.splitlines()
    assert (origin, folder) == (str(clone / "lsgr_fd/__init__.py"), str(tmp_path))
    assert paths.endswith(path) and typed == "typed" and result.stderr == ""


def test_the_build_says_what_to_do_on_another_system(tmp_path):
    command = [shutil.which("bash"), ROOT / "scripts/build-firedrake"]
    (tmp_path / "cat").symlink_to(shutil.which("cat"))
    environment = {"PATH": str(tmp_path), "LSGR_STACK": str(tmp_path / "stack")}
    result = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert result.returncode == 1 and "Install Firedrake" in result.stderr
    assert not (tmp_path / "stack").exists()


def test_a_built_wheel_solves_outside_the_checkout(clone, tmp_path):
    pip, offline = [sys.executable, "-m", "pip"], ["--no-deps", "--no-index"]
    run(*pip, "wheel", *offline, "--no-build-isolation", "-w", tmp_path, clone)
    run(
        *pip,
        "install",
        *offline,
        "--target",
        tmp_path / "site",
        *tmp_path.glob("*.whl"),
    )
    assert (tmp_path / "site/lsgr_fd/py.typed").exists()
    script = """
import firedrake, lsgr_fd as lsgr
problem = lsgr.HJB(1, f=lambda x, a: 2 + a**2, dirichlet=lambda x: x[0] ** 2,
                   controls=lsgr.Interval(-1, 1))
print(lsgr.__file__, lsgr.solve(problem, firedrake.UnitSquareMesh(2, 2)).estimate)
"""
    environment = {"PYTHONPATH": str(tmp_path / "site")}
    output = run(
        sys.executable, "-", input=script, cwd=tmp_path, env=environment
    ).stdout
    assert (
        output.startswith(str(tmp_path / "site")) and float(output.split()[-1]) < 1e-10
    )


def test_a_demo_runs_on_an_install_from_git(clone, tmp_path):
    git = [
        "git",
        "-C",
        clone,
        "-c",
        "user.name=test",
        "-c",
        "user.email=test@localhost",
    ]
    for words in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "Test"]):
        run(*git, *words)
    options = ["--no-deps", "--no-index", "--no-build-isolation", "--target", "site"]
    run(
        sys.executable,
        "-m",
        "pip",
        "install",
        *options,
        f"git+{clone.as_uri()}",
        cwd=tmp_path,
    )
    shutil.copy(ROOT / "demos/savings.py", tmp_path)
    script = "import savings; print(savings.lsgr.__file__)"
    environment = {"PYTHONPATH": str(tmp_path / "site")}
    result = run(sys.executable, "-", input=script, cwd=tmp_path, env=environment)
    assert str(tmp_path / "site") in result.stdout and list(tmp_path.glob("*.png"))
