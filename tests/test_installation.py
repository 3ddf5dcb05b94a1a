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


def build(folder, **programs):
    """Run the build on a system with no apt, and these stand-ins for programs."""
    for name in ("cat", "dirname", "mkdir", "rm", "tail", "touch", "uname"):
        if not (folder / name).exists():
            (folder / name).symlink_to(shutil.which(name))
    for name, script in programs.items():
        (folder / name).write_text(f"#!/bin/sh\n{script}\n")
        (folder / name).chmod(0o755)
    command = [shutil.which("bash"), ROOT / "scripts/build-firedrake"]
    environment = {"PATH": str(folder), "LSGR_STACK": str(folder / "stack")}
    return subprocess.run(command, env=environment, capture_output=True, text=True)


def test_the_build_says_what_to_do_on_another_system(tmp_path):
    result = build(tmp_path)
    assert result.returncode == 1 and "Put micromamba, mamba or conda" in result.stderr
    assert not (tmp_path / "stack").exists()


@pytest.mark.parametrize("name", ["micromamba", "mamba", "conda"])
def test_the_build_turns_to_debian_if_conda_cannot_solve(tmp_path, name):
    result = build(tmp_path, **{name: 'echo "cannot solve $6"; exit 1'})
    assert "cannot solve" in result.stderr and "environment.yml" in result.stderr
    assert result.returncode == 1 and "needs Debian's packages" in result.stderr


def test_a_build_that_fails_after_conda_resumes_there(tmp_path):
    conda = f"echo called >>{tmp_path}/calls"
    for _ in range(2):
        result = build(tmp_path, conda=conda, cp="echo no room; exit 1")
        assert result.returncode == 1 and "no room" in result.stderr
        assert "Debian" not in result.stderr and not result.stdout
    assert (tmp_path / "calls").read_text() == "called\n"


def test_conda_and_pip_are_asked_for_the_same_versions():
    pins = (ROOT / "scripts/constraints.txt").read_text().split()
    lines = (ROOT / "environment.yml").read_text().split()
    shared = [
        line for line in lines if line.startswith(("numpy", "mpi4py", "petsc4py"))
    ]
    assert len(shared) == 3 and all(line.replace("=", "==") in pins for line in shared)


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
