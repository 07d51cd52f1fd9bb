"""The user's own labelled examples, from a CSV or a NumPy .npz file."""

from pathlib import Path

from oacfl.experiment.data.examples import Examples
from oacfl.experiment.data.npz import read_npz
from oacfl.experiment.data.options import DataOptions

__all__ = ["Examples", "read_examples"]


def read_examples(
    path: Path, label: str, client: str | None, options: DataOptions | None = None
) -> Examples:
    """`label` and `client` name columns or arrays; `options` says the rest."""
    options = options or DataOptions()
    if path.suffix.lower() == ".npy":
        raise ValueError(f"{path} holds a single array; save inputs and labels with numpy.savez")
    if path.suffix.lower() == ".npz":
        return read_npz(path, label, client, options.task == "regression")
    from oacfl.experiment.data.tabular import read_table_examples  # loads pandas

    return read_table_examples(path, label, client, options)
