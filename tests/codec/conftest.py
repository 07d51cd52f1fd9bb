"""Rounds driven with arrays alone: no Flower."""

import math
from collections import defaultdict

import pytest

from oacfl import Constellation, SimulatedChannel
from oacfl.channel.uplink import Transmission, load_sender
from oacfl.codec.census import Answer
from oacfl.codec.compression import as_compression
from oacfl.codec.encoder import Node, encode
from oacfl.codec.feedback import Residuals
from oacfl.codec.round import Round
from oacfl.codec.settings import Settings
from oacfl.codec.state import CodecState
from oacfl.core.functions import as_function
from oacfl.receiver.receiver import Receiver
from oacfl.schemes import as_scheme


class Federation:
    """A server and its nodes. The channel is noiseless unless one is given.

    As in `oacfl run`, there is no error feedback unless it is asked for; None is an app's default.
    """

    def __init__(self, aggregator="mean", channel=None, levels=8, digits=1, **options):
        self.aggregator, self.channel = aggregator, channel or SimulatedChannel(math.inf)
        self.scheme = as_scheme(options.pop("scheme", None), Constellation(levels, digits))
        screen, group_size = options.pop("screen", False), options.pop("group_size", None)
        self.receiver = Receiver(screen=screen, group_size=group_size)
        self.population = options.pop("population", None)
        self.node_configs = options.pop("node_configs", {})
        self.options = options | {"compression": as_compression(options.get("compression"))}
        self.state, self.reports, self.residuals = CodecState(), [], defaultdict(dict)
        self.kept = {}  # by node, its `Node.kept`

    def round(self, model, returned, examples=None):
        """The aggregate of `returned`, a list or a dict by node; None if no node is left."""
        returned = returned if isinstance(returned, dict) else dict(enumerate(returned))
        function, population = as_function(self.aggregator), self.population or len(returned)
        settings = Settings(function, self.scheme, self.channel, self.receiver, **self.options)
        current = Round(len(self.reports) + 1, settings, self.state, list(returned), model)
        held = {n: Residuals(dict(self.residuals[n]), self.residuals[n]) for n in returned}

        def answer(plan, number):
            count, kept = examples[number] if examples else 10, self.kept.get(number, {})
            node = Node(number, count, (number, population), kept=kept)
            symbols, header = encode(plan, returned[number], model, node, held[number])
            name = 0, plan.round, plan.attempt
            transmission = Transmission(self.scheme.constellation, plan.length, *name, plan.votes)
            config = self.node_configs.get(number, {})
            payload = load_sender(self.channel.sender)(transmission, symbols, config)
            return Answer(payload, header, node.examples, returned[number])

        def ask(plan, nodes):
            return {number: answer(plan, number) for number in nodes}

        aggregate = current.run(ask(current.plan, returned), dict.fromkeys(returned, model), ask)
        self.reports.append(current.report)
        self.state = current.state if aggregate else self.state
        return aggregate and aggregate.arrays

    def aggregate(self, updates, examples=None):
        """The aggregate of one array's updates."""
        zeros = {"w": 0 * updates[0]}
        return self.round(zeros, [{"w": update} for update in updates], examples)["w"]


@pytest.fixture
def federation():
    return Federation
