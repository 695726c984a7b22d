"""MkDocs hooks: the README is the home page and the contents, and ``__all__`` the reference."""

import re
from importlib import import_module
from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).parents[2]
README = (ROOT / "README.md").read_text(encoding="utf-8")
MODULES = re.findall(r"`(cmbframe[\w.]*)`", (ROOT / "docs/api.md").read_text(encoding="utf-8"))

# Docstrings have NumPy's style, whose cross-references Markdown would print as they stand.
ROLE = re.compile(r":(?:class|func|meth|mod|attr):<code>(?:~[\w.]*\.)?")

# The theme cuts off the long cells of tables.
STYLE = """
.wy-nav-content { max-width: 64rem; }
.rst-content table.docutils td, .rst-content table.docutils th { white-space: normal; }
.doc-contents { margin-left: 1.5rem; }
"""


def on_config(config):
    """List the pages as the README's table does."""
    pages = re.findall(r"^\| \[(.+?)\]\(docs/(.+?\.md)\)", README, re.MULTILINE)
    reference = [{module: f"api/{module}.md"} for module in MODULES]
    config.nav = [{"Home": "index.md"}, *({t: path} for t, path in pages), {"Modules": reference}]
    config.extra_css.append("style.css")


def on_files(files, config):
    """Add the home page, and a page for each public module."""
    made = {
        "index.md": README.replace("](docs/", "](").replace("](LICENSE)", "](LICENSE.txt)"),
        "LICENSE.txt": (ROOT / "LICENSE").read_text(encoding="utf-8"),
        "style.css": STYLE,
    }
    for module in MODULES:
        names = sorted(import_module(module).__all__, key=str.lower)
        entries = "".join(f"::: {module}.{name}\n\n" for name in names)
        made[f"api/{module}.md"] = f"# {module}\n\n{entries}"
    for path, content in made.items():
        files.append(File.generated(config, path, content=content))


def on_page_content(html, **_):
    """Reduce cross-references to the names that they refer to."""
    return ROLE.sub("<code>", html)
