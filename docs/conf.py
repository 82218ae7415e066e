"""The configuration of the site, which ``sphinx-build -W docs build/site`` builds."""

from __future__ import annotations

import logging
import re
from pathlib import Path
from typing import Any

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx

from qiskit_szne import __version__

project, author, release = "qiskit-szne", "The qiskit-szne developers", __version__
project_copyright = author
extensions = ["myst_nb", "qiskit_sphinx_theme", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_copybutton"]

html_theme = "qiskit-ecosystem"
html_title = f"{project} {release}"
html_math_renderer = "mathml"
html_static_path, html_css_files = ["static"], ["site.css"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # The notebooks are committed with their output, and .ci/run executes them.

autodoc_member_order = "bysource"
autodoc_typehints = "none"
maximum_signature_line_length = 110
napoleon_custom_sections = [("Attributes", "params_style")]  # This style allows several names in one entry.
toc_object_entries_show_parents = "hide"
copybutton_exclude = ".gp, .go"

logging.getLogger("qiskit").setLevel("WARNING")  # The theme's code style turns on every logger.


def _write_mathml(translator: Any, node: nodes.Element) -> None:
    """Write a formula as MathML, which a browser shows with no script and no network."""
    display = "block" if isinstance(node, nodes.math_block) else "inline"
    translator.body.append(convert(node.astext(), display=display))
    raise nodes.SkipNode


def _shorten_defaults(
    app: Sphinx, kind: str, name: str, item: Any, options: Any, signature: str | None, returns: str | None
) -> tuple[str | None, None]:
    """Show a group of options with its defaults as the empty dict that stands for it."""
    return signature and re.sub(r"<factory>|\w+Options\((?:[^()]|\([^()]*\))*\)", "{}", signature), None


def _copy_notebooks(app: Sphinx) -> None:
    """Copy the notebooks from the top level, as Sphinx reads only what lies in this folder. Git ignores the copies."""
    docs = Path(app.srcdir)
    for copy in docs.glob("tutorials/*.ipynb"):
        copy.unlink()
    for notebook in docs.parent.glob("tutorials/*.ipynb"):
        text = notebook.read_text(encoding="utf-8").replace("](../docs/", "](../")
        (docs / "tutorials" / notebook.name).write_text(text, encoding="utf-8")


def _link_to_copies(app: Sphinx, name: str, source: list[str]) -> None:
    source[0] = source[0].replace("](../../tutorials/", "](../tutorials/")


def setup(app: Sphinx) -> None:
    app.connect("builder-inited", _copy_notebooks)
    app.connect("source-read", _link_to_copies)
    app.connect("autodoc-process-signature", _shorten_defaults)
    app.add_html_math_renderer("mathml", (_write_mathml, None), (_write_mathml, None))
