"""Install whichever of the ``dev`` requirements the running Python lacks."""

import configparser
import re
import subprocess
import sys
from contextlib import suppress
from importlib import metadata
from pathlib import Path

# Netgen has no wheels for Linux on ARM. This file says that it has been tried.
NETGEN_TRIED = Path(sys.prefix, ".lsgr_fd_tried_netgen")


def missing(extra: str) -> list[str]:
    """Return an extra's requirements of which no version is present."""
    setup = configparser.ConfigParser()
    setup.read(Path(__file__).parents[1] / "setup.cfg", encoding="utf-8")
    names = []
    for requirement in setup["options.extras_require"][extra].split():
        try:
            metadata.distribution(re.split(r"[^\w.-]", requirement)[0])
        except metadata.PackageNotFoundError:
            names.append(requirement)
    return names


def install(names: list[str]) -> bool:
    """Return whether pip installed them."""
    print(
        f"with-firedrake: installing {', '.join(names)} into {sys.prefix}"
        " (about a minute)",
        file=sys.stderr,
    )
    pip = [sys.executable, "-m", "pip", "install", "--quiet", *names]
    # Only an environment that build-firedrake made has this, so a user's is not bound.
    if (pins := Path(sys.prefix, "constraints.txt")).exists():
        pip += ["--constraint", str(pins)]
    return not subprocess.call(pip, stdout=sys.stderr)


if (tools := missing("dev")) and not install(tools):
    sys.exit("with-firedrake: pip failed. Install those packages, then run again.")
if (netgen := missing("netgen")) and not NETGEN_TRIED.exists() and not install(netgen):
    print(
        "with-firedrake: going on without Netgen, which only `ball_mesh` and your own "
        "Netgen geometries need.",
        file=sys.stderr,
    )
    with suppress(OSError):
        NETGEN_TRIED.touch()
