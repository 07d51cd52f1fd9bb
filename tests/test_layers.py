"""Imports point one way, and the import paths of earlier releases keep working."""

import ast
from graphlib import TopologicalSorter
from importlib import import_module
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def imports():
    """What each module imports from oacfl, also inside functions and for type checkers."""
    files = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
        for path in (ROOT / "oacfl").rglob("*.py")
    }
    graph = {name: set() for name in files}
    for name, path in files.items():
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom):
                members = (f"{node.module}.{alias.name}" for alias in node.names)
                graph[name] |= {member if member in files else node.module for member in members}
    # The top level names everything, and loads it only on demand.
    return {name: own & files.keys() - {"oacfl"} for name, own in graph.items() if name != "oacfl"}


def test_there_is_no_circle():
    graph = imports()
    assert len(list(TopologicalSorter(graph).static_order())) == len(graph)


def test_the_receiver_knows_the_uplink_interface_and_not_the_simulator():
    graph = imports()

    def used(by, package):
        own = (modules for name, modules in graph.items() if name.startswith(by))
        return {module for modules in own for module in modules if module.startswith(package)}

    assert used("oacfl.receiver", "oacfl.channel") == {"oacfl.channel.uplink"}
    assert not used("oacfl.channel", "oacfl.receiver")


@pytest.mark.parametrize(
    ("module", "name"),
    [
        ("oacfl.channel.compute", "compute"),
        ("oacfl.channel.groups", "count_groups"),
        ("oacfl.channel.impairment", "ImpairmentModel"),
        ("oacfl.channel.loud", "LoudNodesError"),
        ("oacfl.channel.options", "LinkOptions"),
        ("oacfl.channel.receiver", "Receiver"),
        ("oacfl.experiment.app", "run_app"),
        ("oacfl.experiment.charts", "render"),
        ("oacfl.experiment.data", "load_dataset"),
        ("oacfl.experiment.data_options", "DataOptions"),
        ("oacfl.experiment.partition", "partition"),
        ("oacfl.experiment.report", "write_report"),
        ("oacfl.experiment.strategy_report", "save_results"),
        ("oacfl.experiment.userdata", "read_examples"),
    ],
)
def test_an_earlier_import_path_gives_the_same_object(module, name):
    found = getattr(import_module(module), name)
    assert found is getattr(import_module(found.__module__), name)
