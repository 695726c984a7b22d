"""The manual builds as a site. That runs the notebooks, which assert what they recover."""

import os
import pkgutil
import re
import runpy
import tomllib
from html import unescape
from importlib import import_module
from pathlib import Path

import pytest

import cmbframe as cf
from cmbframe.plugins import KINDS

pytest.importorskip("mkdocstrings")

ROOT = Path(__file__).parents[2]
DOCS = ROOT / "docs"


def hooks(name):
    return runpy.run_path(str(DOCS / "site" / name))


def text(html):
    return " ".join(unescape(re.sub(r"<[^>]+>", "", html)).split())


def entry(page, name):
    """The text of one name's entry in a module's page."""
    return text(page.split(f'<h2 id="{name}"')[1].split("<h2 ")[0])


def check_reference(pages):
    for module in hooks("pages.py")["modules"]():
        for name in import_module(module).__all__:
            assert f'<h2 id="{module}.{name}"' in pages[f"api/{module}.html"]
    assert "The source of every random number." in pages["api/cmbframe.html"]
    channel = entry(pages["api/cmbframe.html"], "cmbframe.MapChannel")
    assert "MapChannel(*, beam, noise, " in channel
    for option in cf.MapChannel.model_fields:  # inherited ones too
        assert f" {option} (" in channel
    assert "lmax (int | None, default: None )" in entry(
        pages["api/cmbframe.html"], "cmbframe.BlackwellRao"
    )
    assert "Bases: Distortion" in text(pages["api/cmbframe_distortions.html"])  # no private base
    assert "locate(" in entry(
        pages["api/cmbframe.interfaces.html"], "cmbframe.interfaces.SupportsPointing"
    )
    assert all(f"{hook}()" in text(pages["api/hooks.html"]) for hook in KINDS.values())
    reference = "".join(html for name, html in pages.items() if name.startswith("api/"))
    assert not re.search(r"model_config|model_validate|:class:|:func:|>Parameters</h", reference)


def check_notebooks(pages, site):
    notebooks = list(DOCS.glob("notebooks/*.py"))
    assert len(notebooks) >= 3
    for notebook in notebooks:
        page = pages[f"notebooks/{notebook.stem}.html"]
        assert 'class="output"' in page and "assert " in text(page)
        assert (site / "notebooks" / f"{notebook.stem}_1.png").stat().st_size > 5000


def built_site(folder):
    """The site that `.ci/site` has built, or else a new one."""
    from mkdocs.commands.build import build
    from mkdocs.config import load_config

    if "CMBFRAME_SITE" in os.environ:
        return Path(os.environ["CMBFRAME_SITE"])
    config = load_config(str(DOCS / "site/mkdocs.yml"), strict=True, site_dir=str(folder))
    config.plugins.on_startup(command="build", dirty=False)
    build(config)
    return folder


@pytest.mark.slow
def test_the_manual_builds_with_no_broken_link_and_no_network(tmp_path):
    """One test, so that parallel workers do not each build the site."""
    site = built_site(tmp_path)
    pages = {
        path.relative_to(site).as_posix(): path.read_text(encoding="utf-8")
        for path in site.rglob("*.html")
    }
    everything = "".join(pages.values())
    assert not re.search(r"<(script|link|img)[^>]*(src|href)=.(https?:)?//", everything)
    displayed = (DOCS / "derivation.md").read_text(encoding="utf-8").count("$$") // 2
    assert pages["derivation.html"].count('display="block"') == displayed > 10
    assert "arithmatex" not in everything
    for page in DOCS.glob("*.md"):
        assert "$" not in text(
            pages[f"{page.stem}.html"].split('role="main"')[1].split("<footer")[0]
        )
    assert "search/search.js" in pages["search.html"] and "search/main.js" not in everything
    assert "step_arcmin" in (site / "search/index.js").read_text(encoding="utf-8")
    check_reference(pages)
    check_notebooks(pages, site)


def test_every_key_of_every_plugin_is_listed_with_its_meaning():
    reference, registry = hooks("keys.py")["reference"](), cf.Registry()
    rows = re.findall(r"^\| `(\w+)` \|.*?\|(.*)\|$", reference, re.MULTILINE)
    assert [key for key, meaning in rows if not meaning.strip()] == []
    classes = [registry.get(kind, name) for kind in KINDS for name in registry.names(kind)]
    wanted = {key for cls in classes for key in cls.model_fields}
    assert wanted | {"lst_hours", "latitude_deg", "tolerance"} <= {key for key, _ in rows}


def test_the_navigation_follows_the_readme_and_loses_no_page():
    readme = """# Title
## Manual
### Tutorials
| Page | Topic |
|---|---|
| [Start](docs/first-run.md) | The demo |
| [A map](docs/notebooks/map_to_spectrum.py) | A notebook |
### Reference
| [Names](docs/api.md) | All of them |
## Licence
| [Not a page](docs/none.md) | |
"""
    home, tutorials, reference, other = hooks("pages.py")["navigation"](readme)
    assert home == {"Home": "index.md"}
    assert tutorials == {
        "Tutorials": [{"Start": "first-run.md"}, {"A map": "notebooks/map_to_spectrum.md"}]
    }
    assert reference["Reference"][0] == {"Names": "api.md"}
    assert {"cmbframe_wcs": "api/cmbframe_wcs.md"} in reference["Reference"][1]["Modules"]
    assert "derivation.md" in other["Other pages"] and "api.md" not in other["Other pages"]


def test_the_reference_lists_every_public_module():
    pinned = (ROOT / "tests/public_api.txt").read_text()
    public = set(re.findall(r"^(cmbframe[\w.]*)\.\w+", pinned, re.MULTILINE))
    public |= {found.name for found in pkgutil.iter_modules([ROOT / "plugins"])}
    assert set(hooks("pages.py")["modules"]()) == public


def test_an_equation_that_cannot_be_typeset_stops_the_build():
    from mkdocs.exceptions import PluginError

    typeset = hooks("equations.py")["on_page_content"]
    assert "<mfrac>" in typeset(r'<span class="arithmatex">\(\frac{a}{b} &lt; 1\)</span>')
    with pytest.raises(PluginError, match="fraction"):
        typeset(r'<span class="arithmatex">\(\fraction{a}{b}\)</span>')


def test_the_citation_is_of_this_release():
    import yaml

    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text(encoding="utf-8"))
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    assert [citation[key] for key in ("title", "version", "license")] == [
        project[key] for key in ("name", "version", "license")
    ]
