"""Apps as people write them: each must give over the air what it gives by wire."""

import math
import pickle
import threading
from types import SimpleNamespace

import numpy as np
import pytest
from flwr.app import Array, ArrayRecord, ConfigRecord, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.clientapp import mod as mods
from flwr.serverapp import ServerApp
from flwr.serverapp import strategy as flower
from flwr.serverapp.strategy import FedAvg

from oacfl import OverTheAir, SimulatedChannel, over_the_air_mod, run_local

SIZE = 2000
WEIGHTS = np.random.default_rng(0).normal(size=SIZE).astype(np.float32)
MODEL = {"w": WEIGHTS, "bn.running_mean": np.zeros(50, np.float32)}


def pack(arrays):
    return ArrayRecord({name: Array(np.asarray(values)) for name, values in arrays.items()})


def unpack(record):
    return {name: array.numpy() for name, array in record.items()}


def step(message, partition):
    """Client p adds p + 1 hundredths to the first half of every array, and has 10 (p + 1) rows."""
    arrays = {
        name: a + np.float32(0.01 * (partition + 1)) * (np.arange(len(a)) < len(a) / 2)
        for name, a in unpack(message.content["arrays"]).items()
    }
    return {"arrays": pack(arrays), "metrics": MetricRecord({"num-examples": 10 * (partition + 1)})}


MEAN_STEP = 0.01 * (1 + 4 + 9 + 16) / 10


def air(strategy, *args, **settings):
    return OverTheAir(strategy, *args, channel=SimulatedChannel(math.inf), **settings)


def run(main, reply=step, client_mods=(over_the_air_mod,), nodes=4):
    """Return what `main(grid)` returns."""
    client, server, results = ClientApp(mods=list(client_mods)), ServerApp(), []

    @client.train()
    def _(message, context):
        records = reply(message, context.node_config["partition-id"])
        return Message(RecordDict(records), reply_to=message)

    server.main()(lambda grid, context: results.append(main(grid)))
    run_local(server, client, nodes)
    return results[0]


def final(strategy, model=MODEL, rounds=2, **settings):
    return run(lambda grid: unpack(strategy.start(grid, pack(model), rounds).arrays), **settings)


def assert_stepped(model, rounds=2, last_bits=0):
    """Code other than oacfl's that averages the replies rounds their `last_bits`, as by wire."""
    moved = model["w"] - WEIGHTS
    assert moved[: SIZE // 2].mean() == pytest.approx(rounds * MEAN_STEP, rel=0.02)
    np.testing.assert_array_max_ulp(model["w"][SIZE // 2 :], WEIGHTS[SIZE // 2 :], last_bits)


def saving(base):
    class Saving(base):
        def aggregate_train(self, server_round, replies):
            self.replies = list(replies)
            self.labels = [reply.content.pop("labels", None) for reply in self.replies]
            arrays, metrics = super().aggregate_train(server_round, self.replies)
            self.saved = unpack(arrays)
            return arrays, metrics

    return Saving


@pytest.mark.parametrize("base", [FedAvg, flower.FedAvgM, flower.FedAdam, flower.FedYogi])
def test_what_a_subclass_saves_is_the_model_that_goes_on(caplog, base):
    options = {"server_momentum": 0.9} if base is flower.FedAvgM else {}
    strategy = saving(base)(fraction_evaluate=0, **options)
    kind, model = type(strategy), final(air(strategy), rounds=3)
    for name, values in model.items():
        assert values.tobytes() == strategy.saved[name].tobytes()
    wired = final(saving(base)(fraction_evaluate=0, **options), rounds=3)
    np.testing.assert_allclose(model["w"][SIZE // 2 :], wired["w"][SIZE // 2 :], atol=1e-4)
    for name, values in model.items():
        assert np.mean(values - MODEL[name]) == pytest.approx(
            np.mean(wired[name] - MODEL[name]), rel=0.05
        )
    assert caplog.text.count("every reply holds the aggregate") == 1
    assert type(strategy) is kind


def test_a_subclass_sees_each_clients_id_metrics_and_records():
    def reply(message, partition):
        extras = {"about": ConfigRecord({"site": partition}), "labels": pack({"n": [partition]})}
        return step(message, partition) | extras

    strategy = air(saving(FedAvg)(fraction_evaluate=0))
    assert_stepped(final(strategy, reply=reply), last_bits=4)
    assert len(strategy.replies) == 4
    for message, labels in zip(strategy.replies, strategy.labels, strict=True):
        partition, content = message.metadata.src_node_id - 1000, message.content
        assert set(content) == {"arrays", "metrics", "about"}
        assert dict(content["metrics"]) == {"num-examples": 10 * (partition + 1)}
        assert content["about"]["site"] == labels["n"].numpy()[0] == partition
        np.testing.assert_array_max_ulp(content["arrays"]["w"].numpy(), strategy.saved["w"], 2)
    assert "['labels'] came by wire" in strategy.last_round.warnings[0]


class OwnLoop(FedAvg):
    """Loops as they are found in Flower's examples."""

    folder, pushes = None, False

    def choose(self, folder):
        self.folder = folder

    def start(self, grid, arrays, rounds):
        self.metrics = []
        for number in range(1, rounds + 1):
            messages = self.configure_train(number, arrays, ConfigRecord(), grid)
            if self.pushes:
                replies = grid.pull_messages(grid.push_messages(messages))
            else:
                replies = grid.send_and_receive(messages, timeout=60)
            arrays, metrics = self.aggregate_train(number, replies)
            self.metrics.append(metrics)
            self.copy = pickle.loads(pickle.dumps(self)) if number == 1 else self.copy
        return SimpleNamespace(arrays=arrays)

    def train_once(self, arrays, grid):
        content = RecordDict({"arrays": arrays})
        messages = [Message(content, node, "train") for node in grid.get_node_ids()]
        return unpack(grid.send_and_receive(messages)[0].content["arrays"])


@pytest.mark.parametrize("pushes", [False, True])
def test_a_subclass_keeps_its_start_methods_and_attributes(caplog, pushes):
    inner = OwnLoop()
    strategy = air(inner)
    strategy.choose("results")
    strategy.pushes = pushes
    assert_stepped(final(strategy), last_bits=4)
    assert (inner.folder, strategy.folder, inner.pushes) == ("results", "results", pushes)
    assert [metrics["oac-nodes"] for metrics in strategy.metrics] == pytest.approx([4, 4])
    assert type(inner.copy) is OwnLoop
    assert "holds the aggregate" not in caplog.text
    with pytest.raises(AttributeError, match="nothing"):
        _ = strategy.nothing


def test_any_method_that_takes_the_grid_trains_over_the_air():
    strategy = air(OwnLoop())
    assert_stepped(run(lambda grid: strategy.train_once(pack(MODEL), grid=grid)), rounds=1)
    assert strategy.last_round.channel_uses > 8 * SIZE


def test_a_training_step_without_arrays_passes_through():
    class WarmsUp(FedAvg):
        def warm_up(self, grid):
            return grid.send_and_receive([Message(RecordDict(), 1001, "train")])

    strategy, metrics = air(WarmsUp()), {"metrics": MetricRecord({"loss": 0.5})}
    (reply,) = run(strategy.warm_up, lambda *_: metrics)
    assert dict(reply.content) == metrics
    assert not strategy.reports


class Bypass(OwnLoop):
    def start(self, grid, *args):
        return OwnLoop().start(self.kept, *args)


def test_a_grid_that_bypasses_the_air_is_refused():
    def main(grid):
        strategy = air(Bypass())
        strategy.kept = grid
        strategy.start(grid, pack(MODEL), 1)

    with pytest.raises(ValueError, match="nothing went over the air"):
        run(main)


def test_the_apps_own_exchange_comes_first_and_the_next_has_the_wrappers_timeout():
    strategy, asked, released = air(FedAvg(), timeout=2), [], threading.Event()

    def hang_when_asked_again(message, context, call_next):
        asked.append(context.node_id)
        if context.node_id == 1003 and asked.count(1003) == 2:
            released.wait(60)
        return call_next(message, context)

    def main(grid):
        messages = strategy.configure_train(1, pack(MODEL), ConfigRecord(), grid)
        assert not asked
        return strategy.aggregate_train(1, grid.send_and_receive(messages, timeout=2))[0]

    model = unpack(run(main, client_mods=[hang_when_asked_again, over_the_air_mod]))
    released.set()
    assert (strategy.last_round.nodes, list(strategy.last_round.left_out)) == (3, [1003])
    assert (model["w"] - WEIGHTS)[: SIZE // 2].mean() == pytest.approx(0.14 / 6, rel=0.02)


@pytest.mark.parametrize("leaving", [1, 4])
def test_the_report_stays_true_when_clients_drop_out_of_a_resend(leaving):
    strategy, asked = air(FedAvg(fraction_evaluate=0)), []

    def jump(message, partition):
        records = step(message, partition)
        if message.content["config"]["server-round"] == 2:
            records["arrays"]["bn.running_mean"] = Array(np.full(50, 9, np.float32))
        return records

    def fail_the_resend(message, context, call_next):
        asked.append((message.content["config"]["server-round"], context.node_id))
        if asked.count((2, context.node_id)) == 2 and context.node_id >= 1004 - leaving:
            raise RuntimeError("gone")
        return call_next(message, context)

    model = final(strategy, reply=jump, client_mods=[fail_the_resend, over_the_air_mod])
    assert (strategy.last_round.nodes, len(strategy.last_round.left_out)) == (4 - leaving, leaving)
    second = 0.14 / 6 if leaving == 1 else 0  # of the three that stayed, in every array
    assert (model["w"] - WEIGHTS)[: SIZE // 2].mean() == pytest.approx(MEAN_STEP + second, rel=0.02)


class AddsChanges(FedAvg):
    def configure_train(self, server_round, arrays, config, grid):
        self.model = unpack(arrays)
        return super().configure_train(server_round, arrays, config, grid)

    def aggregate_train(self, server_round, replies):
        replies = list(replies)
        for reply in replies:  # in place, reply by reply
            record = reply.content["arrays"]
            for name in record:
                record[name] = Array(self.model[name] + record[name].numpy())
        return super().aggregate_train(server_round, replies)


def test_clients_may_reply_with_changes():
    def changes(message, partition):
        records, sent = step(message, partition), unpack(message.content["arrays"])
        return records | {
            "arrays": pack({n: a - sent[n] for n, a in unpack(records["arrays"]).items()})
        }

    wired = final(AddsChanges(fraction_evaluate=0), reply=changes)
    model = final(air(AddsChanges(fraction_evaluate=0)), reply=changes)
    assert np.std(model["w"] - wired["w"]) < 0.1 * 2 * MEAN_STEP


def test_each_client_may_be_sent_a_model_and_records_of_its_own():
    class Personal(FedAvg):
        def configure_train(self, server_round, arrays, config, grid):
            records = {"teacher": pack({"w": WEIGHTS, "more": WEIGHTS}), "config": config}
            return [
                Message(
                    RecordDict({**records, "arrays": pack({"w": WEIGHTS * (node - 999)})}),
                    node,
                    "train",
                )
                for node in grid.get_node_ids()
            ]

    wired = final(Personal(fraction_evaluate=0))
    # This app throws each aggregate away, so feedback only adds the error of the round before,
    # which is not independent of its own.
    for feedback, roundings in ((False, 1), (None, 2)):
        model = final(air(Personal(fraction_evaluate=0), error_feedback=feedback))
        assert list(model) == ["w"]
        assert np.std(model["w"] - wired["w"]) < 0.1 * MEAN_STEP * roundings


def test_the_clients_may_bring_the_first_model():
    def reply(message, partition):
        if not message.content["arrays"]:
            message.content["arrays"] = pack(MODEL)
        return step(message, partition)

    model = final(air(FedAvg(fraction_evaluate=0)), {}, reply=reply)
    assert list(model) == list(MODEL)
    assert model["w"] @ WEIGHTS / (WEIGHTS @ WEIGHTS) == pytest.approx(1, abs=0.03)


def test_a_strategy_from_scratch_needs_no_example_counts():
    class Plain(flower.Strategy):
        def configure_train(self, server_round, arrays, config, grid):
            return [
                Message(RecordDict({"arrays": arrays}), n, "train") for n in grid.get_node_ids()
            ]

        def aggregate_train(self, server_round, replies):
            models = [reply.content["trained"]["w"].numpy() for reply in replies]
            return pack({"w": np.mean(models, axis=0)}), None

        def configure_evaluate(self, *_):
            return []

        aggregate_evaluate = summary = lambda *_: None

    model = final(air(Plain()), reply=lambda *given: {"trained": step(*given)["arrays"]})
    assert (model["w"] - WEIGHTS)[: SIZE // 2].mean() == pytest.approx(0.05, rel=0.02)


def private(strategy, adaptive=False):
    if adaptive:
        options = {"initial_clipping_norm": 0.1, "clipped_count_stddev": 0.3}
        return flower.DifferentialPrivacyClientSideAdaptiveClipping(strategy, 0.04, 4, **options)
    return flower.DifferentialPrivacyClientSideFixedClipping(strategy, 0.04, 0.1, 4)


@pytest.mark.parametrize("adaptive", [False, True])
@pytest.mark.parametrize("outside", [False, True])
def test_central_privacy_works_in_either_order(outside, adaptive):
    plain = FedAvg(fraction_evaluate=0)
    strategy = private(air(plain), adaptive) if outside else air(private(plain, adaptive))
    clipping = mods.adaptiveclipping_mod if adaptive else mods.fixedclipping_mod
    model = final(strategy, {"w": WEIGHTS}, 1, client_mods=[over_the_air_mod, clipping])
    moved = model["w"] - WEIGHTS
    assert moved[: SIZE // 2].mean() == pytest.approx(0.1 / (SIZE / 2) ** 0.5, rel=0.08)
    assert moved[SIZE // 2 :].std() == pytest.approx(0.04 * 0.1 / 4, rel=0.3)


def server_side(strategy):
    return flower.DifferentialPrivacyServerSideFixedClipping(strategy, 0.1, 1.0, 4)


@pytest.mark.parametrize(
    ("build", "reason"),
    [
        (lambda: air(server_side(FedAvg())), "ClientSide"),
        (lambda: server_side(air(FedAvg())), "ClientSide"),
        (lambda: air(private(FedAvg()), "median"), "move the median further"),
        (lambda: private(air(FedAvg(), "median")), "move the median further"),
        (lambda: private(air(FedAvg(), compression="low-rank:2")), "exceeds the clipping norm"),
        (lambda: air(private(flower.Krum())), "individual updates"),
        (lambda: air(FedAvg(), "max", compression="low-rank:8"), "lose its meaning"),
        (lambda: air(FedAvg(), lambda _: "mode", compression="low-rank:8"), "lose its meaning"),
        (lambda: air(FedAvg(), statistics=["variance"], compression="low-rank:8"), "cannot be had"),
        (lambda: air(FedAvg(), "median", scheme="analog"), "nothing but the sum"),
        (lambda: air(FedAvg(), scheme="obda"), "only the majority"),
    ],
)
def test_what_cannot_work_is_refused_with_the_reason(build, reason):
    with pytest.raises(ValueError, match=reason):
        final(build())


def test_a_clipping_mod_in_the_wrong_place_gets_advice(caplog):
    strategy = air(private(FedAvg(fraction_evaluate=0)))
    final(strategy, rounds=1, client_mods=[mods.fixedclipping_mod, over_the_air_mod])
    assert "must come after over_the_air_mod" in caplog.text


@pytest.mark.parametrize(
    "options", [{"aggregator": "majority", "error_feedback": True}, {"compression": "low-rank:8"}]
)
def test_an_option_without_effect_says_so_once(caplog, options):
    strategy = air(FedAvg(fraction_evaluate=0), **options)
    final(strategy, rounds=3)
    assert caplog.text.count("has no effect") == 1
    assert all("has no effect" in report.warnings[0] for report in strategy.reports)


def test_compression_keeps_its_residuals_in_the_clients_and_counts_its_downlink():
    target = np.random.default_rng(1).normal(size=(40, 120)).astype(np.float32)

    def reply(message, partition):
        w = message.content["arrays"]["w"].numpy()
        return {
            "arrays": pack({"w": w + (target - w) / 10}),
            "metrics": MetricRecord({"num-examples": 1}),
        }

    strategy = air(
        flower.FedAvgM(fraction_evaluate=0, server_momentum=0.1), compression="low-rank:8"
    )
    model = final(strategy, {"w": 0 * target}, 40, reply=reply, nodes=2)
    assert np.linalg.norm(model["w"] - target) < 0.1 * np.linalg.norm(target)
    report = strategy.last_round
    assert report.basis_bytes == 2 * (14 * 120 + 6 * 40)  # U and V in float16
    assert 0 < report.downlink_bytes - target.nbytes - report.basis_bytes < 1000
