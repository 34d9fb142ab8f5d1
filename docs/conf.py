"""Build the manual as a site: `sphinx-build -W docs build/site`."""

import re

import fodbids

project, release = "fodbids", fodbids.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinxarg.ext"]
html_theme, html_show_copyright = "furo", False
myst_heading_anchors = 3
autodoc_member_order, autodoc_typehints = "bysource", "none"
napoleon_use_ivar = True

_INCLUDED = {"../fodbids/data/deep.md": "model-card.md", "../CONTRIBUTING.md": "contributing.md"}


def _relink(app, page, source):
    """The pages link to files of the clone, of which the site holds only the `_INCLUDED`."""
    for path, included in _INCLUDED.items():
        source[0] = source[0].replace(f"]({path}", f"]({included}")
    source[0] = re.sub(r"\[([^]]*)\]\(\.\./[^)]*\)", r"\1", source[0])


def setup(app):
    app.connect("source-read", _relink)
