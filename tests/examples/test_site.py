import re
from pathlib import Path

import pytest

DOCS = Path(__file__).parents[2] / "docs"


def test_the_manual_builds_with_its_reference_no_broken_link_and_no_network(tmp_path):
    pytest.importorskip("mkdocstrings")
    from mkdocs.commands.build import build
    from mkdocs.config import load_config

    config = load_config(str(DOCS / "site/mkdocs.yml"), strict=True, site_dir=str(tmp_path))
    config.plugins.on_startup(command="build", dirty=False)
    build(config)
    pages = {path: path.read_text(encoding="utf-8") for path in tmp_path.rglob("*.html")}
    assert "The source of every random number." in pages[tmp_path / "api/cmbframe.html"]
    assert not re.search(
        r"<(script|link|img)[^>]*(src|href)=.(https?:)?//", "".join(pages.values())
    )
