"""Where the package keeps the native library, for those who build against it."""

import importlib.util
from pathlib import Path


def _folder(*parts: str) -> str:
    # CMake installs them beside the compiled module. In an editable install this file is elsewhere.
    core = importlib.util.find_spec("aem._core")
    assert core is not None and core.origin is not None
    return str(Path(core.origin).parent.joinpath(*parts))


def get_include() -> str:
    """Return the folder for a compiler's include path, in which `aem/aem.h` is found.

    Returns
    -------
    str
        The folder, within the installed package.

    Examples
    --------
    >>> import aem
    >>> from pathlib import Path
    >>> Path(aem.get_include(), "aem/aem.h").exists()
    True
    """
    return _folder("include")


def get_library_dir() -> str:
    """Return the folder of the shared library `aem`, for the linker and for the running program.

    Returns
    -------
    str
        The folder, within the installed package.

    Examples
    --------
    >>> import aem
    >>> from pathlib import Path
    >>> Path(aem.get_library_dir()).exists()
    True
    """
    return _folder("lib")


def get_cmake_dir() -> str:
    """Return the value of `aem_DIR` with which CMake's `find_package(aem)` finds the library.

    Returns
    -------
    str
        The folder, within the installed package.

    Examples
    --------
    >>> import aem
    >>> from pathlib import Path
    >>> Path(aem.get_cmake_dir(), "aemConfig.cmake").exists()
    True
    """
    return _folder("lib", "cmake", "aem")


def get_pkgconfig_dir() -> str:
    """Return the folder of `aem.pc`, for `PKG_CONFIG_PATH`.

    Returns
    -------
    str
        The folder, within the installed package.

    Examples
    --------
    >>> import aem
    >>> from pathlib import Path
    >>> Path(aem.get_pkgconfig_dir(), "aem.pc").exists()
    True
    """
    return _folder("lib", "pkgconfig")
