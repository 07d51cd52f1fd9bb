"""ResNet-20, from section 4.2 of He, Zhang, Ren and Sun, "Deep Residual Learning" (2016)."""

from torch import Tensor, nn
from torch.nn.functional import pad, relu


class ResNet20(nn.Sequential):
    """Three stages of three blocks, with 16, 32 and 64 channels.

    >>> sum(parameter.numel() for parameter in ResNet20(3, 10).parameters())  # the paper's 0.27 M
    269722
    """

    def __init__(self, channels: int, classes: int) -> None:
        widths = [16] * 4 + [32] * 3 + [64] * 3
        super().__init__(
            *_convolution(channels, 16),
            nn.ReLU(),
            *map(_Block, widths, widths[1:]),
            nn.AdaptiveAvgPool2d(1),
            nn.Flatten(),
            nn.Linear(64, classes),
        )


class _Block(nn.Module):
    """Where it halves the image, its shortcut subsamples and pads with zeros: the option A."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        self._stride, self._added = outputs // inputs, outputs - inputs
        self.residual = nn.Sequential(
            *_convolution(inputs, outputs, self._stride), nn.ReLU(), *_convolution(outputs, outputs)
        )

    def forward(self, images: Tensor) -> Tensor:
        shortcut = images
        if self._added:
            shortcut = pad(images[..., ::2, ::2], (0, 0, 0, 0, 0, self._added))
        return relu(self.residual(images) + shortcut)


def _convolution(inputs: int, outputs: int, stride: int = 1) -> list[nn.Module]:
    convolution = nn.Conv2d(inputs, outputs, 3, stride, padding=1, bias=False)
    nn.init.kaiming_normal_(convolution.weight, nonlinearity="relu")
    return [convolution, nn.BatchNorm2d(outputs)]
