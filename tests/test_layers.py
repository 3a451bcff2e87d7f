import ast
import graphlib
import importlib.util
import itertools
from collections import defaultdict
from pathlib import Path

import pytest

import hsparafac

PACKAGE = Path(hsparafac.__file__).parent
LAYERS = [
    {"errors", "checks", "interface", "interrupts", "monitor", "paths", "phrases", "summary"},
    {"kernels"},
    {"streaming"},
    {"engine"},
    {"aliases", "schema", "pretreatment"},
    {"io"},
    {"labelled"},
    {"model", "model_state", "compression", "constraints"},
    {"frontend"},
    {"api"},
    {"diagnostics"},
    {"display"},
    {"plot"},
    {"workflows"},
    {"cli", "napari", "accessor", "backend", "__init__", "__main__"},
]
UNKNOWN_TO = {
    "kernels": {"dask", "distributed", "xarray", "zarr", "pandas"},
    "streaming": {"xarray", "zarr", "pandas"},
    "engine": {"dask", "distributed", "xarray", "zarr", "pandas"},
}


def imports(path):
    package = ".".join(path.relative_to(PACKAGE.parent).parts[:-1])
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


def test_imports_point_down_only():
    height = {name: index for index, layer in enumerate(LAYERS) for name in layer} | {
        "__version__": 0
    }
    for path in PACKAGE.rglob("*.py"):
        part = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for name in imports(path):
            first, second, *_ = (*name.split("."), "__init__")
            assert first not in UNKNOWN_TO.get(part, ()), (path, name)
            assert first != "hsparafac" or height[second] <= height[part], (path, name)


def imported_files():
    """Each file's imports within the package, also those in functions and for type checking."""

    def parts_of(path):
        return path.relative_to(PACKAGE.parent).with_suffix("").parts

    files = set(map(parts_of, PACKAGE.rglob("*.py")))

    def file_of(name):
        parts = tuple(name.split("."))
        prefixes = (parts[:length] for length in range(len(parts), 0, -1))
        candidates = (file for prefix in prefixes for file in (prefix, (*prefix, "__init__")))
        return next(filter(files.__contains__, candidates))

    graph = {}
    for path in PACKAGE.rglob("*.py"):
        names = {name for name in imports(path) if name.startswith("hsparafac")}
        graph[parts_of(path)] = set(map(file_of, names - {"hsparafac.__version__"}))
    return graph


def between_neighbours(graph):
    """The imports between the files and subfolders of each folder, with a subfolder as a whole."""
    neighbours = defaultdict(set)
    for file, imported in graph.items():
        for other in imported - {file}:
            depth = next(depth for depth in itertools.count(1) if file[:depth] != other[:depth])
            neighbours[file[:depth]].add(other[:depth])
    return neighbours


def test_no_files_or_folders_import_each_other_in_a_circle():
    graphlib.TopologicalSorter(between_neighbours(imported_files())).prepare()


def test_a_circle_between_folders_is_noticed_without_one_between_files():
    graph = {("io", "a"): {("engine", "b")}, ("engine", "c"): {("io", "d")}}
    graphlib.TopologicalSorter(graph).prepare()
    with pytest.raises(graphlib.CycleError):
        graphlib.TopologicalSorter(between_neighbours(graph)).prepare()


def test_each_file_of_the_api_is_one_public_function_and_imports_no_other():
    for path in set((PACKAGE / "api").glob("*.py")) - {PACKAGE / "api/__init__.py"}:
        body = ast.parse(path.read_text("utf-8")).body
        functions = [node.name for node in body if isinstance(node, ast.FunctionDef)]
        assert [name for name in functions if not name.startswith("_")] == [path.stem]
        assert getattr(hsparafac, path.stem).__module__ == f"hsparafac.api.{path.stem}"
        public = {f"hsparafac.{name}" for name in hsparafac.__all__}
        for name in imports(path):
            assert not name.startswith("hsparafac.api") and name not in public, (path, name)


def test_the_tests_have_the_packages_folders():
    def folders(root):
        return {path.parent.relative_to(root) for path in root.rglob("__init__.py")}

    tests = Path(__file__).parent
    assert folders(tests) == folders(PACKAGE)
    assert all(any((tests / folder).glob("test_*.py")) for folder in folders(tests))


def test_every_public_name_resolves_and_is_documented():
    for module in (hsparafac, hsparafac.diagnostics, hsparafac.plot):
        for name in module.__all__:
            assert getattr(module, name).__doc__, name
