"""The built-in models, and the device that they train on."""

import math

import torch
from torch import nn

from oacfl.experiment.models.resnet import ResNet20


def build_model(kind: str, input_shape: tuple[int, ...], classes: int, seed: int) -> nn.Module:
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        if kind == "mlp":
            return nn.Sequential(*_classifier(math.prod(input_shape), classes))
        channels, height, width = image = _as_image(kind, input_shape)
        if kind == "resnet20":
            layers: list[nn.Module] = [ResNet20(channels, classes)]
        else:
            layers = [
                *_convolution(channels, 16),
                *_convolution(16, 32),
                *_classifier(32 * (height // 4) * (width // 4), classes),
            ]
        model = nn.Sequential(nn.Flatten(), nn.Unflatten(1, image), *layers)
    # On a CPU, pooling and BatchNorm are twice as fast with the channels last.
    return model.to(memory_format=torch.channels_last)  # type: ignore[call-overload, no-any-return]


def choose_device(name: str) -> torch.device:
    available = {"cuda": torch.cuda.is_available(), "mps": torch.backends.mps.is_available()}
    if name == "auto":
        return torch.device(next((kind for kind, there in available.items() if there), "cpu"))
    kind, colon, index = name.partition(":")
    if kind not in ("cpu", *available) or (colon and not index.isdigit()):
        raise ValueError(f"device must be cpu, cuda, cuda:N, mps or auto; got {name!r}")
    if not available.get(kind, True) or (
        kind == "cuda" and int(index or 0) >= torch.cuda.device_count()
    ):
        raise ValueError(f"torch {torch.__version__} finds no device {name}; use cpu or auto")
    return torch.device(name)


def _classifier(features: int, classes: int) -> list[nn.Module]:
    return [nn.Flatten(), nn.Linear(features, 64), nn.ReLU(), nn.Linear(64, classes)]


def _convolution(inputs: int, outputs: int) -> list[nn.Module]:
    convolution = nn.Conv2d(inputs, outputs, 3, padding=1, bias=False)
    return [convolution, nn.BatchNorm2d(outputs), nn.MaxPool2d(2), nn.ReLU()]


def _as_image(kind: str, shape: tuple[int, ...]) -> tuple[int, ...]:
    side = math.isqrt(shape[0])
    image = (1, side, side) if len(shape) == 1 and side * side == shape[0] else shape
    if len(image) != 3 or min(image[1:]) < 4:
        raise ValueError(
            f"the model {kind} needs images of at least 4 x 4, or a square number of columns; "
            f"these inputs have the shape {shape}. Use mlp"
        )
    return image
