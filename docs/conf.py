"""Sphinx's settings. The source folder is the repository, so that one link serves the site and a plain reader."""

import sys
from pathlib import Path

import frailtyzoo

sys.path.insert(0, str(Path(__file__).parent))

project = "frailtyzoo"
author = "The frailtyzoo authors"
copyright = f"2026, {author}"
release = frailtyzoo.__version__

root_doc = "docs/index"
include_patterns = ["docs/*.md", "docs/reference/*.rst", "notebooks/*.ipynb"]
exclude_patterns = [".*", "build", "site"]
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "_pages"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

# Every build runs the pages' examples. The notebooks show their stored outputs, and `make examples` runs them.
nb_execution_mode = "force"
nb_execution_excludepatterns = ["*.ipynb"]
nb_execution_in_temp = True
nb_execution_timeout = 900
nb_execution_raise_on_error = True
nb_execution_show_tb = True
nb_merge_streams = True
# Progress bars. Warnings are printed with the results.
nb_output_stderr = "remove"

autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_rtype = False
napoleon_use_param = False
napoleon_use_ivar = True
default_role = "py:obj"
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"frailtyzoo {release}"
html_math_renderer = "mathml"
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_extra_path = ["_root"]
html_copy_source = False
