"""Rules of the source that no linter knows."""

import ast
from collections import Counter

from tests.harness import ROOT

SOURCES = {path: ast.parse(path.read_text()) for path in (ROOT / "hpcmlmc").rglob("*.py")}


def test_no_two_classes_share_a_name():
    names = Counter(node.name for tree in SOURCES.values() for node in tree.body if isinstance(node, ast.ClassDef))
    assert len(names) > 100
    assert [name for name, count in names.items() if count > 1] == []


def test_every_module_says_what_it_is_for():
    silent = [
        path.name for path, tree in SOURCES.items() if not ast.get_docstring(tree) and not path.name.startswith("_")
    ]
    packages = [path for path in SOURCES if path.name == "__init__.py" and not ast.get_docstring(SOURCES[path])]
    assert silent + packages == []
