"""What to say when an optional package is missing."""

import importlib.util
import sys

from aem.errors import InputError


def install_command(extra: str) -> str:
    """It names the extra's packages, and so works wherever aem itself was installed from."""
    from importlib import metadata

    from packaging.requirements import Requirement

    names = (
        f'"{one.name}{one.specifier}"'
        for one in map(Requirement, metadata.requires("aem") or ())
        if one.marker and one.marker.evaluate({"extra": extra})
    )
    python = f'"{sys.executable}"' if " " in sys.executable else sys.executable
    return f"{python} -m pip install {' '.join(names)}"


def require_extra(extra: str, package: str, otherwise: str = "") -> None:
    if not importlib.util.find_spec(package):
        raise missing_extra(extra, package, otherwise)


def missing_extra(extra: str, package: str, otherwise: str = "") -> InputError:
    return InputError(
        f"this needs {package}, from aem's extra '{extra}'{otherwise}. To install it, run:\n"
        f"  {install_command(extra)}"
    )
