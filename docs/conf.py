"""The manual as a site: make docs. Its pages are the Markdown files here, after the README."""

import importlib.metadata
import re
from pathlib import Path

from sphinx.pycode import ModuleAnalyzer

#: The order of the pages. One that is not named here goes to the end of "Reference".
CONTENTS = {
    "Start": "installation tutorial gallery",
    "Tasks": "tracks densities rooms games forecast steering experiments populations trust "
    "convergence",
    "Reference": "case-file file-formats meshes results paraview python api docker clusters",
    "Background": "method accuracy performance paper architecture",
}

project = html_title = "femfg"
release = importlib.metadata.version("femfg")
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx-mathjax-offline"]
default_role = "literal"
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4
autodoc_member_order = "bysource"
autodoc_typehints = "none"
html_theme = "furo"
html_show_copyright = html_show_sourcelink = False

_DOCS = Path(__file__).parent


def _first_page() -> str:
    """The README, whose links start from the folder above, and the contents."""
    readme = (_DOCS.parent / "README.md").read_text("utf-8")
    text = re.sub(r"\]\((?!https?:|#)", "](../", readme).replace("](../docs/", "](")
    pages = {page.stem for page in _DOCS.glob("*.md")} - {"index"}
    unnamed = sorted(pages - set(" ".join(CONTENTS.values()).split()))
    for caption, names in CONTENTS.items():
        listed = [name for name in names.split() if name in pages]
        listed += unnamed * (caption == "Reference")
        text += f"\n```{{toctree}}\n:caption: {caption}\n:hidden:\n\n{'\n'.join(listed)}\n```\n"
    return text


def _read(app, name, source):
    source[0] = _first_page() if name == "index" else source[0]
    source[0] = source[0].replace("](../README.md", "](index.md")


def _signature(app, kind, name, member, options, signature, returned):
    return ("(**keys)", None) if kind == "class" and hasattr(member, "model_fields") else None


def _skip(app, kind, name, member, skipped, options):
    """The keys of a table are listed by `_docstring`, with their defaults."""
    owner = getattr(importlib.import_module("femfg"), app.env.current_document.autodoc_class, None)
    return name.startswith("model_") or name in getattr(owner, "model_fields", ()) or None


def _docstring(app, kind, name, member, options, lines):
    if kind == "class" and hasattr(member, "model_fields"):
        comments = {
            key: " ".join(comment)
            for base in member.__mro__
            if base.__module__.startswith("femfg")
            for (owner, key), comment in (
                ModuleAnalyzer.for_module(base.__module__).find_attr_docs().items()
            )
            if owner == base.__name__
        }
        for key, field in member.model_fields.items():
            default = f" = {field.get_default(call_default_factory=True)!r}"
            lines += ["", f"* `{key}{default * (not field.is_required())}` {comments.get(key, '')}"]
    # Bars are norms, and not reStructuredText's substitutions.
    lines[:] = [line.replace("|", r"\|") for line in lines]


def setup(app):
    app.connect("source-read", _read)
    app.connect("autodoc-process-signature", _signature)
    app.connect("autodoc-skip-member", _skip)
    app.connect("autodoc-process-docstring", _docstring)
