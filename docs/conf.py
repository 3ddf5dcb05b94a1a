"""Sphinx's settings. The source is the whole checkout, so links also work unbuilt."""

import os

# PETSc would list Sphinx's arguments as unused options.
os.environ["PETSC_OPTIONS"] = "-options_left 0"

project = "lsgr_fd"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "docs/index"
include_patterns = ["README.md", "CHANGELOG.md", "docs/*.md", "docs/*.rst"]
myst_heading_anchors = 3
default_role = "code"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_preserve_defaults = True
napoleon_use_ivar = True
html_title = project
html_theme_options = {"page_width": "1100px"}


def _keep_bars(app, what, name, obj, options, lines):
    """Keep |x| in a docstring from being read as a substitution."""
    lines[:] = [line.replace("|", r"\|") for line in lines]


def setup(app):
    """Connect the filter of docstrings."""
    app.connect("autodoc-process-docstring", _keep_bars)
