"""Builds the Cython example against the installed package: python setup.py build_ext --inplace"""

from Cython.Build import cythonize
from setuptools import Extension, setup

import aem

extension = Extension(
    "vertical",
    ["vertical.pyx"],
    include_dirs=[aem.get_include()],
    libraries=["aem"],
    library_dirs=[aem.get_library_dir()],
    runtime_library_dirs=[aem.get_library_dir()],
)
setup(ext_modules=cythonize([extension]))
