"""Training and testing a model on arrays, for classes and for numbers alike."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from flwr.app import ArrayRecord
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, mse_loss
from torch.nn.parameter import is_lazy

from oacfl.experiment.config import RunConfig
from oacfl.experiment.data import Dataset
from oacfl.experiment.models.own import blaming
from oacfl.experiment.seeding import seeded

_TEST_BATCH = 250


def descend(
    model: nn.Module, inputs: Tensor, labels: Tensor, batches: Tensor, outputs: int, rate: float
) -> float:
    """Plain SGD on these rows (steps, batch); gives the mean loss.

    `torch.optim` would add seconds of imports to a run that lasts only a few.
    """
    model.train()
    parameters, losses = [p for p in model.parameters() if p.requires_grad], []
    for rows in batches.to(inputs.device):
        loss = _loss(_predict(model, inputs[rows], outputs), labels[rows])
        gradients = torch.autograd.grad(loss, parameters, allow_unused=True)
        with torch.no_grad():
            for parameter, gradient in zip(parameters, gradients, strict=True):
                if gradient is not None:
                    parameter.sub_(gradient, alpha=rate)
        losses.append(loss.detach())
    return torch.stack(losses).mean().item()


def evaluate(model: nn.Module, arrays: ArrayRecord, dataset: Dataset) -> tuple[float, float | None]:
    """Test accuracy and loss; the loss is None if the model has diverged."""
    scores, labels = _test_outputs(model, arrays, dataset), torch.from_numpy(dataset.test_y)
    loss = _loss(scores, labels).item()
    accuracy = int((scores.argmax(dim=1) == labels).sum()) / len(labels)
    return accuracy, loss if math.isfinite(loss) else None


def evaluate_regression(
    model: nn.Module, arrays: ArrayRecord, dataset: Dataset
) -> dict[str, float]:
    """The test `loss`, `rmse` and `mae` in the labels' units, and `r2`; none that is not finite."""
    targets = dataset.test_y.astype(np.float64)
    errors = _test_outputs(model, arrays, dataset).double().numpy() - targets
    with np.errstate(all="ignore"):
        in_units = errors * dataset.scaling["label_scale"]
        metrics = {
            "rmse": np.sqrt(np.mean(in_units**2)),
            "mae": np.mean(abs(in_units)),
            "r2": 1 - np.mean(errors**2) / targets.var(axis=0).mean(),
            "loss": np.mean(errors**2) / 2,
        }
    return {name: float(value) for name, value in metrics.items() if np.isfinite(value)}


def try_out(
    config: RunConfig, model: nn.Module, dataset: Dataset, rows: Sequence[int]
) -> list[str]:
    """Find the mistakes of a user's model before the run begins, and give notes on it.

    Args:
        rows: How many each client has.
    """
    device, tests = _device_of(model), len(dataset.test_y)
    sizes = sorted({min(config.batch_size, count) for count in (min(rows), max(rows))})
    inputs = torch.from_numpy(dataset.train_x[: sizes[-1]]).to(device)
    labels = torch.from_numpy(dataset.train_y[: sizes[-1]]).to(device)

    def doing(what: str, size: int) -> str:
        return f"while {what} on inputs of the shape {(size, *inputs.shape[1:])}"

    with seeded(config.seed):
        with blaming(config, doing("training", sizes[-1])):
            if any(map(is_lazy, model.state_dict(keep_vars=True).values())):
                with torch.no_grad():
                    _predict(model.eval(), inputs, dataset.outputs)
            if not any(parameter.requires_grad for parameter in model.parameters()):
                raise ValueError("it has no parameter to train; keep layers in an nn.ModuleList")
        with blaming(config, "while its state_dict was packed for sending"):
            first = ArrayRecord(model.state_dict())
        for size in reversed(sizes):
            with blaming(config, doing("training", size)):
                descend(model, inputs, labels, torch.arange(size)[None], dataset.outputs, 0.0)
        for size in sorted({min(_TEST_BATCH, tests), tests % _TEST_BATCH} - {0}):
            with blaming(config, doing("testing", size)), torch.no_grad():
                batch = torch.from_numpy(dataset.test_x[:size]).to(device)
                scores = _predict(model.eval(), batch, dataset.outputs)
        with blaming(config, "while its state_dict was loaded"):
            model.load_state_dict(first.to_torch_state_dict())
    if not dataset.is_regression and scores.min() >= 0 and (scores.sum(1) - 1).abs().max() < 1e-4:
        return [
            "the model's outputs add up to 1, but the loss takes the softmax itself, so it will "
            "learn slowly; drop the model's last softmax"
        ]
    return []


@torch.no_grad()
def _test_outputs(model: nn.Module, arrays: ArrayRecord, dataset: Dataset) -> Tensor:
    model.load_state_dict(arrays.to_torch_state_dict())
    model.eval()
    device, batches = _device_of(model), torch.from_numpy(dataset.test_x).split(_TEST_BATCH)
    return torch.cat([_predict(model, b.to(device), dataset.outputs).cpu() for b in batches])


def _predict(model: nn.Module, inputs: Tensor, outputs: int) -> Tensor:
    """(batch, outputs). Anything else would be broadcast against the labels without a word."""
    first = next(model.parameters(), inputs)
    dtype = first.dtype if first.is_floating_point() else inputs.dtype
    # A model may work in place, and a test's batch is a view of the data.
    scores = model(inputs.to(dtype, copy=not model.training))
    if not isinstance(scores, Tensor):
        raise TypeError(f"its forward returns {type(scores).__name__}, and not one tensor")
    if scores.shape == (len(inputs),) and outputs == 1:
        return scores[:, None]
    if scores.shape != (len(inputs), outputs):
        shapes = f"{tuple(scores.shape)}, and not {(len(inputs), outputs)}"
        raise ValueError(f"its outputs have the shape {shapes}")
    return scores


def _loss(scores: Tensor, labels: Tensor) -> Tensor:
    """The negative log-likelihood of classes, or of numbers with Gaussian noise of variance 1."""
    if labels.is_floating_point():
        return mse_loss(scores, labels.to(scores.dtype)) / 2
    return cross_entropy(scores, labels)


def _device_of(model: nn.Module) -> torch.device:
    return next(model.parameters(), torch.empty(0)).device
