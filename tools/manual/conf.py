"""Sphinx's settings. The site's pages are the repository's own, and it loads nothing from afar."""

import re
import shutil
from pathlib import Path
from typing import Any

from docutils import nodes
from latex2mathml.converter import convert

import femdiff

project, release, root_doc = "femdiff", femdiff.__version__, "README"
extensions = ["myst_parser"]
include_patterns = ["README.md", "CONTRIBUTING.md", "docs/**"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4
html_theme, html_title = "furo", f"femdiff {release}"
html_math_renderer = "mathml"
html_show_copyright = html_show_sourcelink = html_use_index = smartquotes = False


def _add_contents(app: Any, name: str, source: list[str]) -> None:
    """The sidebar follows the README's tables of pages, with their first headings as captions."""
    for caption, rows in re.findall(
        r"^\| (\w+) \|.*\n((?:\|.*\n)+)", source[0] * (name == root_doc), re.M
    ):
        pages = "\n".join(re.findall(r"\]\(([^)#]+\.md)\)", rows))
        source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{pages}\n```\n"


def _typeset(writer: Any, node: Any) -> None:
    mathml = convert(
        node.astext(), display="block" if isinstance(node, nodes.math_block) else "inline"
    )
    if unknown := re.search(r"\\[A-Za-z]+", mathml):
        raise ValueError(f"{unknown[0]} cannot be typeset, in: {node.astext()}")
    writer.body.append(mathml.replace("&#x0002A;", "&#x02217;"))  # the asterisk of D*, centred
    raise nodes.SkipNode


def _add_index(app: Any, error: Exception | None) -> None:
    if not error:
        shutil.copy(Path(app.outdir, f"{root_doc}.html"), Path(app.outdir, "index.html"))


def setup(app: Any) -> None:
    app.connect("source-read", _add_contents)
    app.connect("build-finished", _add_index)
    app.add_html_math_renderer("mathml", (_typeset, None), (_typeset, None))
