"""Builds the manual as a site: make docs"""

import shutil
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert
from sphinx_gallery.scrapers import figure_rst

import aem

project, release, copyright = "aem", aem.__version__, "The aem developers"
extensions = [
    "myst_parser",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "sphinx_click",
    "sphinx_gallery.gen_gallery",
]
html_theme, html_title = "furo", "aem"
html_static_path, html_css_files, templates_path = ["site"], ["manual.css"], ["site"]
html_math_renderer = "mathml"
exclude_patterns = ["site", "sg_execution_times.rst"]
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
default_role, autodoc_typehints, autosummary_ignore_module_all = "code", "none", False
napoleon_use_rtype = False


def saved_figures(block, variables, configuration):
    """The examples save their figures, as a user's scripts would."""
    moved = []
    for picture in sorted(Path(variables["src_file"]).parent.glob("*.png")):
        moved.append(shutil.move(picture, next(variables["image_path_iterator"])))
    return figure_rst(moved, configuration["src_dir"])


sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "gallery",
    "filename_pattern": r"\.py",
    "image_scrapers": [saved_figures],
    "within_subsection_order": "FileNameSortKey",
    "capture_repr": (),
    "download_all_examples": False,
    "notebook_extensions": set(),
    "write_computation_times": False,
}
suppress_warnings = ["config.cache"]  # the scraper is a function, and so cannot be kept


def typeset(translator, node):
    """As MathML, which browsers draw themselves, so that the site needs no connection."""
    is_block = isinstance(node, nodes.math_block)
    formula = convert(node.astext(), display="block" if is_block else "inline")
    translator.body.append(f'<div class="equation">{formula}</div>' if is_block else formula)
    raise nodes.SkipNode


def is_listed_already(app, what, name, member, skip, options):
    """A class's docstring lists its fields, so only its properties and methods follow."""
    return skip or (what == "class" and not (isinstance(member, property) or callable(member)))


def setup(app):
    app.connect("autodoc-skip-member", is_listed_already)
    app.add_html_math_renderer("mathml", (typeset, None), (typeset, None))
