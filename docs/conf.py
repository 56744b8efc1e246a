"""Sphinx configuration."""

import countreg

project, author, release = "countreg", "the countreg developers", countreg.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "numpydoc"]
copyright = author
default_role = "py:obj"
exclude_patterns = ["_build"]
html_theme, html_title = "furo", "countreg"
html_static_path, html_css_files = ["style"], ["wide.css"]
myst_heading_anchors = 3
autodoc_typehints = "none"
autodoc_member_order = "alphabetical"
numpydoc_show_class_members = False
