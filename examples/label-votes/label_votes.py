"""Clients with different architectures vote on the labels of public images.

Their weights cannot be averaged, but their labels can be counted. Each trains alone on its skewed
share of Fashion-MNIST and labels the same images. The server trains a student on the histograms of
those labels. The airtime depends on neither the models' sizes nor the number of clients.
"""

import gzip
from functools import cache
from pathlib import Path

import numpy as np
import torch
from flwr.app import Array, ArrayRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import Grid, ServerApp
from flwr.serverapp.strategy import FedAvg
from oacfl import OverTheAir, over_the_air_mod
from torch import Tensor, nn

CLASSES = 10
client = ClientApp(mods=[over_the_air_mod])
server = ServerApp()


@cache
def load(folder: str, split: str) -> tuple[Tensor, Tensor]:
    """The images and labels of "train" or "t10k"."""
    if not Path(folder).is_dir():
        raise FileNotFoundError(
            f"there is no folder {folder}: run 'apt install dataset-fashion-mnist', or set "
            "data-folder to where Fashion-MNIST's four files are"
        )
    images, labels = (
        np.frombuffer(gzip.decompress(Path(folder, f"{split}-{name}-ubyte.gz").read_bytes()), "u1")
        for name in ("images-idx3", "labels-idx1")
    )
    pixels = torch.tensor(images[16:].reshape(-1, 1, 28, 28))
    return pixels / 255, torch.tensor(labels[8:]).long()


def deal(context: Context, clients: int = 1) -> tuple[np.ndarray, list[np.ndarray]]:
    """The rows that are public, and each client's Dirichlet(0.5) share of the others."""
    config = context.run_config
    labels, rng = load(config["data-folder"], "train")[1], np.random.default_rng(config["seed"])
    public, private = np.split(rng.permutation(len(labels)), [config["public-images"]])
    chances = rng.dirichlet(np.full(clients, 0.5), CLASSES).cumsum(axis=1)
    owners = (rng.random((len(private), 1)) > chances[labels[private].numpy(), :-1]).sum(axis=1)
    return public, [private[owners == owner] for owner in range(clients)]


def perceptron(*widths: int) -> nn.Module:
    layers = [nn.Flatten()]
    for inputs, outputs in zip((784, *widths), (*widths, CLASSES), strict=True):
        layers += [nn.Linear(inputs, outputs), nn.ReLU()]
    return nn.Sequential(*layers[:-1])


def convolutional(channels: int) -> nn.Module:
    first = nn.Conv2d(1, channels, 5, stride=2, padding=2), nn.BatchNorm2d(channels), nn.ReLU()
    second = nn.Conv2d(channels, 2 * channels, 3, stride=2, padding=1), nn.ReLU()
    return nn.Sequential(*first, *second, nn.Flatten(), nn.Linear(2 * channels * 49, CLASSES))


ARCHITECTURES = [(perceptron, 64), (perceptron, 128), (perceptron, 64, 64), (convolutional, 8)]


def fit(model: nn.Module, images: Tensor, targets: Tensor, steps: int, prior: Tensor | float = 0):
    """The log `prior` of the classes is added in training, so that the model does not learn it."""
    optimiser = torch.optim.Adam(model.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 0.005, total_steps=steps)
    for rows in torch.randint(len(images), (steps, 64)):
        optimiser.zero_grad()
        nn.functional.cross_entropy(model(images[rows]) + prior, targets[rows]).backward()
        optimiser.step()
        schedule.step()
    return model.eval()


@torch.no_grad()
def predict(model: nn.Module, images: Tensor) -> Tensor:
    return torch.cat([model(batch).argmax(dim=1) for batch in images.split(500)])


def percent(guesses: Tensor, labels: Tensor) -> float:
    return 100 * (guesses == labels).float().mean().item()


@client.train()
def train(message: Message, context: Context) -> Message:
    config, partition = context.run_config, int(context.node_config["partition-id"])
    images, labels = load(config["data-folder"], "train")
    public, shares = deal(context, int(context.node_config["num-partitions"]))
    own = shares[partition]
    torch.manual_seed(1000 * config["seed"] + partition)
    build, *sizes = ARCHITECTURES[partition % len(ARCHITECTURES)]
    prior = (torch.bincount(labels[own], minlength=CLASSES) + 1).log()
    model = fit(build(*sizes), images[own], labels[own], config["client-steps"], prior)
    votes = predict(model, images[public])
    metrics = MetricRecord({"num-examples": 1, "alone": percent(votes, labels[public])})
    arrays = ArrayRecord({"labels": Array(votes.numpy())})
    return Message(RecordDict({"arrays": arrays, "metrics": metrics}), reply_to=message)


@server.main()
def main(grid: Grid, context: Context) -> None:
    config = context.run_config
    (images, labels), public = load(config["data-folder"], "train"), deal(context)[0]
    # Without screening a few counts are off by one, which a student does not notice. For exact
    # counts, leave out the scheme and the screen, at a little over twice the airtime.
    strategy = OverTheAir(
        FedAvg(fraction_evaluate=0.0),
        aggregator="mode",
        alphabet=range(CLASSES),
        scheme="simplex",
        screen=False,
    )
    result = strategy.start(grid, ArrayRecord(), num_rounds=1)
    report = strategy.last_round
    winners, counts = result.arrays["labels"].numpy(), torch.tensor(report.histograms["labels"])

    torch.manual_seed(config["seed"])
    shares = counts / counts.sum(dim=1, keepdim=True)
    mirrored = torch.cat([images[public], images[public].flip(3)])
    student = fit(convolutional(16), mirrored, shares.repeat(2, 1), config["student-steps"])
    # The true labels of the public images serve only these figures.
    test_images, test_labels = load(config["data-folder"], "t10k")
    print(f"a client alone {result.train_metrics_clientapp[1]['alone']:.2f} %")
    print(f"the vote {percent(torch.tensor(winners), labels[public]):.2f} %")
    print(f"the student {percent(predict(student, test_images), test_labels):.2f} %")
    print(f"channel uses {report.channel_uses}")
