"""How the results of a test are named and written."""

import re
from collections.abc import Collection

_TITLES = {"rmse": "RMSE", "mae": "MAE", "r2": "R²"}


def choose(names: Collection[str], *words: str) -> str:
    """The shortest name with one of these words, other than the training set's; else empty."""
    parts = {name: set(re.split(r"[^a-z]+", name.lower())) for name in names}
    fitting = [name for name in names if parts[name] & {*words} and "train" not in parts[name]]
    return min(fitting, key=lambda name: (len(name), name), default="")


def headline(names: Collection[str]) -> str:
    """The metric that stands for a run.

    >>> headline(["loss", "accuracy"]), headline(["f1", "val_loss"]), headline(["f1"])
    ('accuracy', 'val_loss', 'f1')
    """
    known = [name for name in ("accuracy", "rmse") if name in names]
    return next(filter(None, [*known, choose(names, "loss"), *names]), "accuracy")


def title_of(name: str) -> str:
    return _TITLES.get(name, name)


def show_metric(name: str, value: float | None) -> str:
    return "unknown" if value is None else format(value, ".2%" if name == "accuracy" else ".4g")
