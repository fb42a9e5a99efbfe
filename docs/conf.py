"""Sphinx's settings. `make docs` builds the site, with no need of the internet."""

from docutils import nodes

import vpp_pypsa

project = "vpp-pypsa"
release = vpp_pypsa.__version__
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx-mathjax-offline",
]
html_theme = "furo"
html_title = project
html_show_copyright = False

# The pages are GitHub's Markdown, with its equations and its anchors.
myst_enable_extensions = ["dollarmath"]
myst_dmath_double_inline = True
myst_fence_as_directive = ["math"]
myst_heading_anchors = 4

default_role = "literal"  # docstrings put code between single backticks
autodoc_typehints = "none"
autodoc_member_order = "bysource"
autodoc_preserve_defaults = True
napoleon_use_rtype = False


def _keep_equations_as_written(app, doctree):
    """Sphinx would put those with several lines in a `split`, which allows no `\\tag`."""
    for equation in doctree.findall(nodes.math_block):
        equation[:] = [nodes.Text(rf"\[{equation.astext()}\]")]
        equation["no-wrap"] = equation["nowrap"] = True


def setup(app):
    app.connect("doctree-read", _keep_equations_as_written)
