"""Sphinx settings for `make docs`. The source folder is the checkout, so links to files outside docs/ resolve."""

import inspect
import re
import sys
from importlib import metadata
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent))
from public_api import MODULES, public_names, self_documented

project = "Fairmesh"
release = metadata.version("fairmesh")
root_doc = "docs/README"
include_patterns = ["docs/**", "README.md", "CONTRIBUTING.md", "examples/README.md", "examples/plugin/README.md"]
exclude_patterns = [".*", "build"]
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
default_role = "code"
highlight_language = "text"
myst_heading_anchors = 3

autodoc_inherit_docstrings = False
autodoc_member_order = "bysource"
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented_params"
napoleon_numpy_docstring = False
napoleon_use_ivar = True
python_use_unqualified_type_names = True

html_theme = "furo"
html_title = "Fairmesh"
html_show_copyright = False
html_copy_source = False


def _sidebar(index):
    """Build the sidebar from the index page: a group for each heading, with the pages that are linked under it."""
    for section in index.split("\n## "):
        pages = re.findall(r"\]\(([\w./-]+)\.md\)", section)
        caption = section.partition("\n")[0]
        if caption.startswith("#"):
            caption, pages = "Start", ["Overview <../README>", *pages]
        elif caption == "Reference":
            pages.append("reference/python")
        yield "\n".join(["", "```{toctree}", ":hidden:", f":caption: {caption}", "", *pages, "```", ""])


def _python_reference():
    """List exactly the names and members of api.md for autodoc."""
    seen = []
    for module in MODULES:
        yield f"\n{module}\n{'-' * len(module)}\n\n.. module:: {module}\n"
        for name, value, members, is_called in public_names(module):
            if not inspect.isclass(value):
                yield f"\n.. autofunction:: {name}\n"
                continue
            yield f"\n.. autoclass:: {name}{'' if is_called else '()'}\n"
            fields = list(inspect.signature(value).parameters) if is_called else []
            # Any other attribute is described in its class's docstring.
            if shown := sorted(self_documented(value).intersection(members + fields)):
                yield f"   :members: {', '.join(shown)}\n"
            if value in seen:
                yield "   :no-index:\n"
            seen.append(value)


def _extend_page(app, page, source):
    if page == root_doc:
        source[0] += "".join(_sidebar(source[0]))
    elif page == "docs/reference/python":
        source[0] += "".join(_python_reference())


def _keep_first_colon(app, what, name, value, options, lines):
    """Stop napoleon from reading an attribute's "text: more text" as "type: description"."""
    if what in ("attribute", "property") and lines and lines[0]:
        lines[0] = f": {lines[0]}"


def _write_front_page(app, error):
    if not error:
        Path(app.outdir, "index.html").write_text(f'<meta http-equiv="refresh" content="0; url={root_doc}.html">\n')


def setup(app):
    app.connect("source-read", _extend_page)
    app.connect("autodoc-process-docstring", _keep_first_colon, priority=100)
    app.connect("build-finished", _write_front_page)
