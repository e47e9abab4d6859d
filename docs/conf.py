"""Sphinx's settings. Build the site with `python -m sphinx -W docs build/site`."""

import sys
from importlib import import_module
from pathlib import Path

sys.path[:0] = [str(Path(__file__).parent / "_site"), str(Path(__file__).parents[1])]

project = "pnkhb"
release = import_module("pnkhb").__version__

extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "mathml",
    "plain_docstrings",
    "plots",
    "scripts",
]
exclude_patterns = ["_site"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
smartquotes_action = "D"  # Dashes only: the quotes in a docstring are often those of a string.

default_role = "code"
autodoc_member_order = "bysource"
# A docstring gives each type in words, and the annotations are for editors.
autodoc_typehints = "none"
autodoc_mock_imports = ["torch", "jax", "hypothesis"]
napoleon_google_docstring = False
napoleon_use_param = False
napoleon_use_rtype = False
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"

html_theme = "pydata_sphinx_theme"
html_title = f"pnkhb {release}"
html_math_renderer = "mathml"
html_static_path = ["_site/static"]
html_css_files = ["manual.css"]
html_show_copyright = False
html_show_sourcelink = False
html_show_search_summary = False  # A summary is fetched, which fails for a site opened as files.
html_sidebars = {"index": [], "getting-started": []}
html_theme_options = {"navbar_align": "left", "footer_start": [], "footer_end": []}
