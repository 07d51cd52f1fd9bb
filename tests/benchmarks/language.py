"""A transformer and an LSTM that predict characters, by wire and with `airtime=0.1`.

The text is Python's own language reference. Each of ten clients holds a consecutive part of it, and
every tenth passage is kept for the test. Prints the mean of three seeds; name a model to run only
that.
"""

import itertools
import sys
from concurrent.futures import ProcessPoolExecutor
from pydoc_data.topics import topics

import measuring  # noqa: F401  quiets Flower
import numpy as np
import torch
from flwr.app import ArrayRecord, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import ServerApp
from flwr.serverapp.strategy import FedAvg
from torch import nn

from oacfl import OverTheAir, SimulatedChannel, over_the_air_mod, run_local

CLIENTS, ROUNDS, STEPS, BATCH, CONTEXT, WIDTH, CHARACTERS = 10, 40, 10, 16, 32, 64, 128
TEXT = torch.tensor(list(" ".join(" ".join(topics.values()).split()).encode("ascii", "ignore")))
PASSAGES = TEXT.unfold(0, CONTEXT + 1, CONTEXT + 1)
TEST, SHARES = PASSAGES[::10], PASSAGES[torch.arange(len(PASSAGES)) % 10 > 0].chunk(CLIENTS)


class Transformer(nn.Module):
    def __init__(self):
        super().__init__()
        self.characters, self.places = nn.Embedding(CHARACTERS, WIDTH), nn.Embedding(CONTEXT, WIDTH)
        self.blocks = nn.ModuleList(
            nn.TransformerEncoderLayer(WIDTH, 4, 4 * WIDTH, 0.0, batch_first=True, norm_first=True)
            for _ in range(2)
        )
        self.head = nn.Sequential(nn.LayerNorm(WIDTH), nn.Linear(WIDTH, CHARACTERS))

    def forward(self, text):
        hidden = self.characters(text) + self.places.weight
        mask = nn.Transformer.generate_square_subsequent_mask(CONTEXT)
        for block in self.blocks:
            hidden = block(hidden, mask, is_causal=True)
        return self.head(hidden)

    def optimiser(self):
        return torch.optim.Adam(self.parameters(), 0.003)


class LSTM(nn.Module):
    def __init__(self):
        super().__init__()
        self.characters = nn.Embedding(CHARACTERS, WIDTH)
        self.cells = nn.LSTM(WIDTH, 2 * WIDTH, batch_first=True)
        self.head = nn.Linear(2 * WIDTH, CHARACTERS)

    def forward(self, text):
        return self.head(self.cells(self.characters(text))[0])

    def optimiser(self):
        return torch.optim.SGD(self.parameters(), 3.0)


def predict(model, passages):
    return model(passages[:, :-1]).flatten(0, 1), passages[:, 1:].flatten()


def federate(build, airtime, seed):
    """The test loss and accuracy, the airtime per parameter, and the kinds of warnings."""
    torch.set_num_threads(1)
    torch.manual_seed(seed)
    model, client, server = build(), ClientApp(mods=[over_the_air_mod]), ServerApp()
    strategy = FedAvg(fraction_evaluate=0.0)
    if airtime:
        channel = SimulatedChannel(10, "measured", seed)
        strategy = OverTheAir(strategy, channel=channel, seed=seed, airtime=airtime)

    @client.train()
    def _(message, context):
        number, own = message.content["config"]["server-round"], context.node_config["partition-id"]
        model.load_state_dict(message.content["arrays"].to_torch_state_dict())
        optimiser, rng = model.optimiser(), np.random.default_rng([seed, own, number])
        for rows in rng.integers(len(SHARES[own]), size=(STEPS, BATCH)):
            optimiser.zero_grad()
            nn.functional.cross_entropy(*predict(model, SHARES[own][rows])).backward()
            nn.utils.clip_grad_norm_(model.parameters(), 1.0)
            optimiser.step()
        arrays, metrics = ArrayRecord(model.state_dict()), MetricRecord({"num-examples": 1})
        return Message(RecordDict({"arrays": arrays, "metrics": metrics}), reply_to=message)

    @server.main()
    def _(grid, context):
        result = strategy.start(grid, ArrayRecord(model.state_dict()), ROUNDS)
        model.load_state_dict(result.arrays.to_torch_state_dict())

    run_local(server, client, nodes=CLIENTS)
    with torch.no_grad():
        scores, truth = predict(model, TEST)
    reports = getattr(strategy, "reports", [])
    return (
        nn.functional.cross_entropy(scores, truth).item(),
        100 * (scores.argmax(1) == truth).float().mean().item(),
        sum(report.channel_uses / report.parameters for report in reports) / ROUNDS,
        {text.partition(":")[0] for report in reports for text in report.warnings},
    )


if __name__ == "__main__":
    print("| model | link | loss | accuracy | airtime | warnings |")
    models = [m for m in (Transformer, LSTM) if m.__name__ in sys.argv[1:] or not sys.argv[1:]]
    with ProcessPoolExecutor(2) as pool:
        runs = {
            case: [pool.submit(federate, *case, seed) for seed in range(3)]
            for case in itertools.product(models, (None, 0.1))
        }
        for (build, airtime), seeds in runs.items():
            *figures, warnings = zip(*(run.result() for run in seeds), strict=True)
            loss, accuracy, uses = np.mean(figures, axis=1)
            cells = f"{loss:.3f} | {accuracy:.2f} | {uses:.4f} | {sorted(set().union(*warnings))}"
            print(f"| {build.__name__} | {'air' if airtime else 'wired'} | {cells} |", flush=True)
