"""Import paths of earlier releases. Each gives the module that has taken its place."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType

MOVED = {
    "oacfl.channel.compute": "oacfl.analysis.compute",
    "oacfl.channel.groups": "oacfl.receiver.groups",
    "oacfl.channel.impairment": "oacfl.channel.models.measured",
    "oacfl.channel.loud": "oacfl.receiver.guard",
    "oacfl.channel.loudness": "oacfl.receiver.loudness",
    "oacfl.channel.options": "oacfl.link",
    "oacfl.channel.receiver": "oacfl.receiver.receiver",
    "oacfl.core.excess": "oacfl.receiver.excess",
    "oacfl.experiment.charts": "oacfl.experiment.report.charts",
    "oacfl.experiment.data_options": "oacfl.experiment.data.options",
    "oacfl.experiment.describe": "oacfl.experiment.report.describe",
    "oacfl.experiment.examples": "oacfl.experiment.data.examples",
    "oacfl.experiment.idx": "oacfl.experiment.data.idx",
    "oacfl.experiment.inputs": "oacfl.experiment.data.inputs",
    "oacfl.experiment.labels": "oacfl.experiment.data.labels",
    "oacfl.experiment.legacy_table": "oacfl.experiment.data.legacy_table",
    "oacfl.experiment.markup": "oacfl.experiment.report.markup",
    "oacfl.experiment.model_file": "oacfl.experiment.app.model_file",
    "oacfl.experiment.partition": "oacfl.experiment.data.partition",
    "oacfl.experiment.rerun": "oacfl.experiment.app.rerun",
    "oacfl.experiment.strategy_report": "oacfl.experiment.report.strategy",
    "oacfl.experiment.tabular": "oacfl.experiment.data.tabular",
    "oacfl.experiment.userdata": "oacfl.experiment.data.userdata",
}


class Forwarder:
    """The finder and loader of the old paths."""

    def find_spec(self, name: str, path: object, target: object = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(MOVED[module.__name__])
