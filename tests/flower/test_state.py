"""Whose state is whose, and what an app may do with the wrapper and the replies."""

import copy
import inspect
import io
import itertools
import json
import pickle
from types import SimpleNamespace

import numpy as np
import pytest
from flwr.app import ArrayRecord, ConfigRecord, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.clientapp.mod import arrays_size_mod, message_size_mod
from flwr.serverapp import ServerApp
from flwr.serverapp.strategy import FedAdam, FedAvg

from oacfl import Function, OverTheAir, SimulatedChannel, over_the_air_mod, run_local
from oacfl.channel.models.measured import ImpairmentModel

ROUGH = ImpairmentModel((1.0,), (0.0,), (0.25,), 0.1)
TARGETS = np.random.default_rng(0).normal(size=(5, 40, 30))
ZEROS = ArrayRecord([np.zeros((40, 30))])


def towards_target(arrays, partition, config, state):
    target = config.get("scale", 1) * TARGETS[partition] + config.get("shift", 0)
    return [arrays[0] + 0.5 * (target - arrays[0])]


def run(main, train=towards_target, mods=(over_the_air_mod,), calls=None):
    client, server, results = ClientApp(mods=list(mods)), ServerApp(), []

    @client.train()
    def _(message, context):
        partition, config = context.node_config["partition-id"], message.content["config"]
        ([] if calls is None else calls).append(partition)
        arrays = train(
            message.content["arrays"].to_numpy_ndarrays(), partition, config, context.state
        )
        content = {"arrays": ArrayRecord(arrays), "metrics": MetricRecord({"num-examples": 10})}
        return Message(RecordDict(content), reply_to=message)

    server.main()(lambda grid, _: results.append(main(grid)))
    run_local(server, client, nodes=5)
    return results[0]


def air(*args, kind=FedAvg, **options):
    return OverTheAir(kind(fraction_evaluate=0), *args, **options)


def ask(strategy, grid, number, model, **config):
    return list(
        grid.send_and_receive(strategy.configure_train(number, model, ConfigRecord(config), grid))
    )


def values(record):
    return record.to_numpy_ndarrays()[0]


def alone(scale, rounds=4, **options):
    config = ConfigRecord({"scale": scale})
    return values(
        run(lambda grid: air(**options).start(grid, ZEROS, rounds, train_config=config)).arrays
    )


@pytest.mark.parametrize("options", [{}, {"compression": "low-rank:4"}])
def test_two_wrappers_on_the_same_nodes_each_get_what_they_get_alone(options):
    def main(grid):
        first = air(**options)
        wrappers, models = {1: first, -1000: copy.deepcopy(first)}, dict.fromkeys((1, -1000), ZEROS)
        for number in range(1, 6):
            replies = {k: ask(wrappers[k], grid, number, models[k], scale=k) for k in models}
            models = {k: wrappers[k].aggregate_train(number, replies[k])[0] for k in models}
        return models

    calls = []
    for scale, model in run(main, calls=calls).items():
        np.testing.assert_array_equal(values(model), alone(scale, 5, **options))
    assert len(calls) == 2 * 5 * 5


@pytest.mark.parametrize("order", ["together", "in turns", "one after the other"])
def test_one_wrapper_keeps_two_models_apart(order):
    def main(grid):
        strategy, models = air(), dict.fromkeys((1000, 1), ZEROS)
        steps = [(number, k) for number in (1, 2, 3) for k in models]
        for number, k in sorted(steps, key=lambda s: -s[1]) if "after" in order else steps:
            if order != "together":
                replies = {k: ask(strategy, grid, number, models[k], scale=k)}
            elif k == 1000:
                replies = {j: ask(strategy, grid, number, models[j], scale=j) for j in models}
            models[k] = strategy.aggregate_train(number, replies[k])[0]
        return models

    for scale, model in run(main).items():
        assert np.std(values(model) / scale - 0.875 * TARGETS.mean(0)) < 0.1


def test_replies_to_another_wrapper_are_not_taken():
    def main(grid):
        first, second = air(), air()
        ask(first, grid, 1, ZEROS)
        first.aggregate_train(1, ask(second, grid, 1, ZEROS))
        return first.last_round

    assert "another wrapper" in run(main).left_out[1000]


def test_clients_forget_wrappers_that_are_gone():
    def main(grid):
        for _ in range(12):
            air().start(grid, ZEROS, 1)
        return [key for key in grid.contexts[1000].state if key.endswith("notes")]

    assert len(run(main)) < 8


def test_a_round_that_did_not_count_a_client_leaves_it_no_residual():
    def train(arrays, partition, config, state):
        return [arrays[0] + TARGETS[0] * (1000 if config["server-round"] == 2 else 1)]

    def fail_when_asked_again(message, context, call_next):
        asked.append((message.content["config"]["server-round"], context.node_id))
        if asked[-1][0] == 2 and asked.count(asked[-1]) > 1:
            raise RuntimeError("gone")
        return call_next(message, context)

    asked, mods = [], [fail_when_asked_again, over_the_air_mod]
    model = run(lambda grid: air().start(grid, ZEROS, 3), train, mods).arrays
    assert np.std(values(model) - 2 * TARGETS[0]) < 0.2  # round 2 was clipped, and then lost


@pytest.mark.parametrize("start", [ZEROS, ArrayRecord([TARGETS[0]])])
def test_a_new_question_about_the_same_model_gets_no_residual_of_a_larger_answer(start):
    def main(grid):
        strategy = air()
        for number, scale in enumerate((1000, 1000, 1, 30, 1), 1):
            got = strategy.aggregate_train(number, ask(strategy, grid, number, start, scale=scale))
            assert (
                np.std(values(got[0]) - (values(start) + scale * TARGETS.mean(0)) / 2) < scale / 5
            )
        return len(strategy.model_owners)

    assert run(main) == 1


@pytest.mark.parametrize(("record", "options"), [(True, {}), (False, {"error_feedback": True})])
def test_a_running_sum_holds_though_the_model_stays_the_same(record, options):
    def train(arrays, partition, config, state):
        step = TARGETS[partition] * 0.5 ** config["server-round"]
        if record:
            state["own"] = ArrayRecord([step + (values(state["own"]) if "own" in state else 0)])
        return [step]

    def main(grid):
        strategy = air(returns="update", **options)
        return sum(
            values(strategy.aggregate_train(n, ask(strategy, grid, n, ZEROS))[0])
            for n in range(1, 15)
        )

    assert np.std(run(main, train) - TARGETS.mean(0)) < 0.01


def test_flowers_mods_can_measure_what_goes_on_the_air():
    mods = [message_size_mod, arrays_size_mod, over_the_air_mod]
    model = run(lambda grid: air().start(grid, ZEROS, 4), mods=mods).arrays
    np.testing.assert_array_equal(values(model), alone(1))


def spread(columns):
    return columns[-1] - columns[0]


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda one: pickle.loads(pickle.dumps(one))])
def test_a_copy_goes_on_as_the_original_would_at_any_point(clone):
    options = {"compression": "low-rank:4", "kind": FedAdam, "aggregator": "trimmed-mean:0.2"}

    def main(grid):
        strategy, model = air(**options), ZEROS
        for number in range(1, 6):
            replies = ask(strategy := clone(strategy), grid, number, model)
            model = (strategy := clone(strategy)).aggregate_train(number, replies)[0]
        return values(model)

    np.testing.assert_array_equal(run(main), alone(1, 5, **options))
    assert clone(air(Function.from_values(spread))).aggregator([1, 1], [2, 5]) == 3


def test_wrappers_may_be_stored_while_another_trains():
    def main(grid):
        stored, models = dict.fromkeys((1, 2), pickle.dumps(air())), dict.fromkeys((1, 2), ZEROS)
        for number, k in itertools.product((1, 2, 3), stored):
            strategy = pickle.loads(stored[k])
            replies = ask(strategy, grid, number, models[k], scale=k)
            models[k], stored[k] = (
                strategy.aggregate_train(number, replies)[0],
                pickle.dumps(strategy),
            )
        return values(models[1])

    np.testing.assert_array_equal(run(main), alone(1, 3))


def test_copies_that_part_ways_share_no_residual():
    def main(grid):
        strategy = air()
        model = strategy.aggregate_train(1, ask(strategy, grid, 1, ZEROS))[0]
        other = copy.deepcopy(strategy)
        replies = ask(strategy, grid, 2, model, scale=1000), ask(other, grid, 2, model)
        strategy.aggregate_train(2, replies[0])
        model = other.aggregate_train(2, replies[1])[0]
        return values(other.aggregate_train(3, ask(other, grid, 3, model))[0])

    assert np.std(run(main) - 0.875 * TARGETS.mean(0)) < 0.1


class Counting(FedAvg):
    calls = 0

    def aggregate_train(self, server_round, replies):
        type(self).calls += 1
        return super().aggregate_train(server_round, replies)


def test_neither_the_strategys_class_nor_the_grid_is_touched():
    def main(grid):
        before = set(vars(grid))
        (strategy := air(kind=Counting)).aggregate_train(1, ask(strategy, grid, 1, ZEROS))
        return set(vars(grid)) - before

    assert run(main) == set()
    assert Counting.calls == 1


def test_the_methods_have_flowers_signatures():
    for name in (
        "start",
        "configure_train",
        "aggregate_train",
        "configure_evaluate",
        "aggregate_evaluate",
    ):
        for ours, theirs in ((OverTheAir, FedAvg), (air(), FedAvg())):
            signatures = (
                inspect.signature(getattr(one, name)).parameters for one in (ours, theirs)
            )
            assert list(next(signatures)) == list(next(signatures))
    assert list(inspect.signature(air(kind=Loop).start).parameters) == ["grid", "how"]


class Loop(FedAvg):
    def start(self, grid, how):
        def message(node):
            config = ConfigRecord({"shift": 2 * (node - 1000) ** 2, "scale": 0})
            return Message(RecordDict({"arrays": ZEROS, "config": config}), node, "train")

        return how(self, grid, [message(node) for node in grid.get_node_ids()])


WAYS = {
    "pushed one by one": lambda g, sent: g.pull_messages(
        [i for m in sent for i in g.push_messages([m])]
    ),
    "pushed in parts": lambda g, sent: g.pull_messages(
        [*g.push_messages(sent[:2]), *g.push_messages(sent[2:])]
    ),
    "pulled one by one": lambda g, sent: [
        r for i in g.push_messages(sent) for r in g.pull_messages([i])
    ],
    "both in turns": lambda g, sent: [
        r for m in sent for r in g.pull_messages(g.push_messages([m]))
    ],
    "sent one by one": lambda g, sent: [r for m in sent for r in g.send_and_receive([m])],
}


@pytest.mark.parametrize("own_mean", [False, True])
@pytest.mark.parametrize("way", WAYS)
def test_messages_that_go_one_by_one_make_one_round(way, own_mean):
    def how(self, grid, sent):
        replies = WAYS[way](grid, sent)
        if own_mean:
            return np.mean([values(reply.content["arrays"]) for reply in replies])
        return values(self.aggregate_train(1, replies)[0]).mean()

    strategy = air("median", kind=Loop)
    assert run(lambda grid: strategy.start(grid, how)) == pytest.approx(
        4, abs=0.1
    )  # of 0, 1, 4, 9, 16
    assert [report.nodes for report in strategy.reports] == [5]


@pytest.mark.parametrize("singly", [False, True])
def test_clusters_are_kept_apart_or_told_that_they_are_not(singly):
    def how(self, grid, sent):
        for message in sent[3:]:
            message.content["arrays"] = ArrayRecord([np.ones((40, 30))])
        calls = [[message] for message in sent] if singly else [sent[:3], sent[3:]]
        replies = grid.pull_messages([i for call in calls for i in grid.push_messages(call)])
        return [
            values(self.aggregate_train(1, part)[0]).mean() for part in (replies[:3], replies[3:])
        ]

    strategy = air(kind=Loop)
    means = run(lambda grid: strategy.start(grid, how))
    assert means == pytest.approx([6.2, 6.2] if singly else [5 / 3, 13], abs=0.1)
    assert ("in one call" in str(strategy.last_round.warnings)) == singly


def test_a_further_exchange_neither_hurries_nor_waits_for_an_hour():
    def main(grid):
        def send_and_receive(messages, timeout):
            timeouts.append(timeout)
            return grid.send_and_receive(messages)

        watched = SimpleNamespace(
            run=grid.run, get_node_ids=grid.get_node_ids, send_and_receive=send_and_receive
        )
        messages = (strategy := air()).configure_train(1, ZEROS, ConfigRecord(), watched)
        strategy.aggregate_train(1, grid.send_and_receive(messages))

    timeouts = []
    run(main)
    assert 30 <= timeouts[0] < 3600


def test_a_loop_may_give_up_on_a_node_but_not_read_ahead():
    def gives_up(self, grid, sent):
        replies = grid.pull_messages(grid.push_messages(sent)[:4])
        return values(self.aggregate_train(1, replies)[0]).mean()

    def reads_ahead(self, grid, sent):
        return [
            values(grid.pull_messages([i])[0].content["arrays"]) for i in grid.push_messages(sent)
        ]

    assert run(lambda grid: air(kind=Loop).start(grid, gives_up)) == pytest.approx(3.5, abs=0.1)
    with pytest.raises(ValueError, match="must pull every reply before it reads one"):
        run(lambda grid: air(kind=Loop).start(grid, reads_ahead))


@pytest.mark.parametrize(
    "read",
    [
        lambda content: content["arrays"]["0"].numpy(),
        lambda content: np.load(io.BytesIO(content["arrays"]["0"].data)),
        lambda content: [*content.array_records.values()][-1].to_numpy_ndarrays(),
        lambda content: FedAvg().aggregate_train(1, [Message(content, 1, "train")]),
    ],
)
def test_a_reply_cannot_be_read_before_it_is_aggregated(read):
    with pytest.raises(ValueError, match="this reply has not been aggregated"):
        run(lambda grid: read(ask(air(), grid, 1, ZEROS)[0].content))


@pytest.mark.parametrize("shape", [[2**36 - 1], [2**30], [0, 2**62], [1] * 70, [2000]])
def test_a_header_alone_cannot_add_an_array(shape):
    def forge(message, context, call_next):
        reply = call_next(message, context)
        if context.node_id == 1000:
            header = reply.content["oac-header"]
            rows = [["0", [40, 30], "float64", "0"], ["more", shape, "float64", None]]
            header["layout"], header["flags"] = json.dumps(rows).encode(), bytes([1, 0])
        return reply

    strategy = air(
        "median",
        kind=type(
            "Own", (FedAvg,), {"aggregate_train": lambda s, n, r: FedAvg.aggregate_train(s, n, r)}
        ),
    )
    result = run(lambda grid: strategy.start(grid, ZEROS, 1), mods=[forge, over_the_air_mod])
    assert (list(result.arrays), list(strategy.last_round.left_out)) == (["0"], [1000])


def running_sum(arrays, partition, config, state):
    """The server's array must stay the mean of what the clients keep, as in EF21."""
    own = values(state["own"]) if "own" in state else 0
    state["own"] = ArrayRecord([own + (step := 0.4 * (TARGETS[partition] - own))])
    return [arrays[0] + step]


def test_a_running_sum_holds_at_the_defaults():
    def error(**options):
        model = run(lambda grid: air(**options).start(grid, ZEROS, 15), running_sum).arrays
        return np.std(values(model) - TARGETS.mean(0))

    assert error() < 0.02 < 0.05 < error(error_feedback=False)


def test_a_running_sum_is_screened_and_not_compressed_in_silence():
    def second_round(train, **options):
        strategy = air(channel=SimulatedChannel(20, ROUGH, burst_length=64), **options)
        run(lambda grid: strategy.start(grid, ZEROS, 2), train)
        return strategy.last_round

    assert second_round(running_sum).cer < second_round(running_sum, screen=False).cer / 3
    assert second_round(towards_target).channel_uses == 8 * (16 + 1200)
    assert "Drop compression" in second_round(running_sum, compression="low-rank:4").warnings[0]
    assert not second_round(towards_target, compression="low-rank:4").warnings


def test_a_long_step_under_flowers_own_strategy_is_a_model():
    start = ArrayRecord([TARGETS[0]])
    result = run(
        lambda grid: air("majority:0.01").start(grid, start, 1),
        lambda a, *_: [0.2 * a[0] + TARGETS[1]],
    )
    np.testing.assert_allclose(abs(values(result.arrays) - TARGETS[0]), 0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"returns": "delta"}, "'model', 'update' or None"),
        ({"exact": [1.5]}, "patterns"),
        ({"timeout": -1}, "timeout"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        air(**options)
