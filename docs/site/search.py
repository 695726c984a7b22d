"""A MkDocs hook that makes the search work when the pages are opened as plain files.

MkDocs' own script starts a web worker and fetches its index, and browsers allow neither for a
file. So the index is written as a script too, and ``search.js`` looks through it.
"""

import shutil
from pathlib import Path


def on_config(config):
    config.extra_javascript.append("search/search.js")


def on_post_build(config):
    folder = Path(config.site_dir, "search")
    index = (folder / "search_index.json").read_text(encoding="utf-8")
    (folder / "index.js").write_text(f"startSearch({index}.docs);\n", encoding="utf-8")
    shutil.copy(Path(__file__).with_name("search.js"), folder)
