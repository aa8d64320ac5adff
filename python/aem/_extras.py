"""What to say when an optional package is missing."""

import importlib.util
import sys

from aem.errors import InputError


def pip_command(*requirements: str) -> str:
    """Return the command that installs these packages for the Python that is running."""
    python = f'"{sys.executable}"' if " " in sys.executable else sys.executable
    return f"{python} -m pip install " + " ".join(f'"{name}"' for name in requirements)


def install_command(extra: str) -> str:
    """Return the command for an extra. It names packages, so it works wherever aem came from."""
    from importlib import metadata

    from packaging.requirements import Requirement

    requirements = map(Requirement, metadata.requires("aem") or ())
    wanted = (r for r in requirements if r.marker and r.marker.evaluate({"extra": extra}))
    return pip_command(*(f"{package.name}{package.specifier}" for package in wanted))


def require_extra(extra: str, package: str, otherwise: str = "") -> None:
    """Raise InputError, with the cure, unless that package of the extra is installed."""
    if not importlib.util.find_spec(package):
        raise InputError(
            f"this needs {package}, from aem's extra '{extra}'{otherwise}. To install it, run:\n"
            f"  {install_command(extra)}"
        )
