"""The manual as a site. The pages stay plain Markdown, which reads as well in the repository."""

import ast
import logging
import re
from pathlib import Path

from docutils import nodes
from jupyter_client import KernelManager
from latex2mathml.converter import convert

import dkfem

project, release, html_title = "dkfem", dkfem.__version__, f"dkfem {dkfem.__version__}"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinxarg.ext"]
exclude_patterns = ["measured", "study", "**.ipynb_checkpoints"]
html_theme, html_math_renderer, html_show_copyright = "furo", "mathml", False
html_static_path, html_css_files = ["site.css"], ["site.css"]
default_role, smartquotes = "literal", False  # or --petsc would get a dash
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
nb_execution_mode, nb_execution_in_temp, nb_execution_timeout = "force", True, 900
nb_execution_raise_on_error = nb_merge_streams = True
autodoc_typehints, autodoc_member_order, autodoc_preserve_defaults = "none", "bysource", True
napoleon_use_ivar = True

_ALONE = re.compile(r"^\[(.*)\]\((\S+\.py|measured/\S+)\)$", re.MULTILINE)


def _in_place(link):
    path = Path(__file__).parent / link[2]
    text = path.read_text("utf-8")
    if path.suffix == ".py":
        return f"### {link[1]}\n\n{ast.get_docstring(ast.parse(text))}\n"
    return text


def _expand(app, name, source):
    """A link on a line of its own gives way to its measured table, or its module's docstring."""
    source[0] = _ALONE.sub(_in_place, source[0])


def _mathml(writer, node):
    """Browsers draw this by themselves, so the site needs no network."""
    display = "block" if isinstance(node, nodes.math_block) else "inline"
    writer.body.append(convert(node.astext(), display=display))
    raise nodes.SkipNode


def setup(app):
    logging.basicConfig(force=True)  # or the theme turns on every library's chatter
    KernelManager.transport_encryption.default_value = "auto"  # or the tutorial's kernel warns
    app.connect("source-read", _expand)
    app.add_html_math_renderer("mathml", (_mathml, None), (_mathml, None))
