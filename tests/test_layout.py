"""import-linter holds the layers apart; this holds the modules within them."""

import graphlib
import subprocess
import sys

import pytest

from test_public_api import PLUGINS


@pytest.mark.parametrize("first", ["data_model.system", "interfaces.system", "interfaces.geometry"])
def test_either_of_two_mutual_layers_can_be_imported_first(first):
    subprocess.run([sys.executable, "-c", f"import cmbframe.{first}"], check=True)


def test_no_module_imports_itself_by_any_route():
    """Imports inside functions and behind TYPE_CHECKING count too."""
    grimp = pytest.importorskip("grimp")
    graph = grimp.build_graph("cmbframe", *PLUGINS, cache_dir=None)
    imports = {name: graph.find_modules_directly_imported_by(name) for name in graph.modules}
    imports["cmbframe"] = set()  # it loads each public name only when that is first used
    graphlib.TopologicalSorter(imports).prepare()
