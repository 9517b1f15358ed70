"""The direction of imports, and what `import busmgr` costs."""

import ast
import subprocess
import sys
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "busmgr"
LAYERS = [
    ("_log", "_secrecy"),
    ("cards",),
    ("errors",),
    ("bus",),
    ("readers",),
    ("service", "sim", "commissioning"),
    ("cli",),
]
LEVEL = {room: level for level, rooms in enumerate(LAYERS) for room in rooms}
ROOMS = {path.stem: path for path in PACKAGE.iterdir() if not path.name.startswith(("__", "py."))}
MODULES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
}


def imports_in(path):
    """Those inside functions and under TYPE_CHECKING too."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def imports_of(room):
    for path in ROOMS[room].rglob("*.py") if ROOMS[room].is_dir() else [ROOMS[room]]:
        yield from imports_in(path)


@pytest.mark.parametrize("room", sorted(ROOMS))
def test_a_room_imports_only_from_below(room):
    ours = [name.split(".") for name in imports_of(room) if name.split(".")[0] == "busmgr"]
    others = {parts[1] if parts[1:] else "the package itself" for parts in ours} - {room}
    assert {other for other in others if LEVEL.get(other, len(LAYERS)) >= LEVEL[room]} == set()


def test_no_modules_import_each_other_in_a_circle():
    def module_of(name):
        return name if name in MODULES else name.rpartition(".")[0]

    graph = {name: {*map(module_of, imports_in(path))} - {name} for name, path in MODULES.items()}
    TopologicalSorter(graph).prepare()  # its error names the circle
    assert graph["busmgr.readers.handle"] > {"busmgr.readers.driver"}


def test_no_folder_has_more_than_twenty_modules():
    sizes = Counter(path.parent for path in MODULES.values())
    assert {folder: size for folder, size in sizes.items() if size > 20} == {}


def test_importing_the_library_loads_no_optional_part():
    code = "import sys, busmgr; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True, cwd=PACKAGE.parent)
    optional = {"busmgr.cli", "busmgr.sim", "typer", "aiomqtt", "prometheus_client", "sqlite3"}
    assert optional & set(loaded.split()) == set()


def test_using_a_driver_loads_no_toolkit():
    code = "import sys, busmgr; busmgr.RfidM1, busmgr.Cr500, busmgr.Manager; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True, cwd=PACKAGE.parent)
    assert "busmgr.readers.aabb" in loaded.split()
    assert [name for name in loaded.split() if "toolkit" in name or "commissioning" in name] == []
