"""No module imports itself through others, whether it says `baselines` or `ambibench.baselines`.

import-linter sees the two names as two packages, and so would miss a circle through both.
"""

import ast
from graphlib import CycleError, TopologicalSorter
from importlib.util import resolve_name

import pytest
from helpers import ROOT


def name_of(path):
    parts = path.with_suffix("").parts
    return ".".join(("ambibench", *parts[parts[0] == "ambibench" :])).removesuffix(".__init__")


def imports_in(node, package):
    """The imports that run, in functions too. Those for type checking alone do not."""
    if isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    elif isinstance(node, ast.ImportFrom):
        module = resolve_name("." * node.level + (node.module or ""), package)
        yield from (f"{module}.{alias.name}" for alias in node.names)
    elif not (isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"):
        for child in ast.iter_child_nodes(node):
            yield from imports_in(child, package)


def sort_modules(root):
    paths = [p for top in ("ambibench", "baselines") for p in (root / top).rglob("*.py")]
    modules, sorter = {name_of(p.relative_to(root)): p for p in paths}, TopologicalSorter()
    for name, path in modules.items():
        package = name if path.stem == "__init__" else name.rpartition(".")[0]
        for imported in imports_in(ast.parse(path.read_text()), package):
            if imported.split(".")[0] == "baselines":
                imported = f"ambibench.{imported}"
            module = imported if imported in modules else imported.rpartition(".")[0]
            if module in modules and module != name:
                sorter.add(name, module)
    return list(sorter.static_order())


def test_the_source_has_no_import_circle():
    order = sort_modules(ROOT)
    assert order.index("ambibench.baselines.trained") < order.index("ambibench.baselines.sd")


@pytest.mark.parametrize("package", [".", "baselines.", "ambibench.baselines."])
def test_a_circle_is_found_under_either_name(package, tmp_path):
    (tmp_path / "baselines").mkdir()
    (tmp_path / "baselines/a.py").write_text("from . import b")
    (tmp_path / "baselines/b.py").write_text(f"def late():\n    from {package}a import thing")
    with pytest.raises(CycleError):
        sort_modules(tmp_path)
