import subprocess
import sys
import threading

import numpy as np
import pytest
from flwr.app import Array, ArrayRecord, ConfigRecord, Message, MetricRecord, RecordDict
from flwr.client import NumPyClient
from flwr.clientapp import ClientApp
from flwr.serverapp import ServerApp
from flwr.serverapp.strategy import FedAvg

from oacfl import Constellation, OverTheAir, SimulatedChannel, over_the_air_mod, run_local
from oacfl.channel.uplink import UplinkError
from oacfl.flower.wire import seal

ZEROS = {"w": np.zeros(3000, np.float32)}


def add_one(model, *_):
    return {"w": model["w"] + 1}


def crash(model):
    raise RuntimeError("out of memory")


def tamper(change):
    """A fault between the mod and the server."""

    def mod(message, context, call_next):
        reply = over_the_air_mod(message, context, call_next)
        change(reply.content)
        return reply

    return mod


def set_payload(array):
    return tamper(lambda content: content["arrays"].update({"oac-payload": array}))


FAULTS = {
    "it failed: RuntimeError: out of memory": {"train": crash},
    "'w' holds NaN or infinity": {"train": lambda m: {"w": m["w"] * np.nan}},
    "holds NaN or infinity": {"train": lambda m: {"w": m["w"] - np.inf}},
    "'w' has shape (1,); the model's is (3000,)": {"train": lambda m: {"w": np.ones(1)}},
    "missing ['w'], extra ['v']": {"train": lambda m: {"v": m["w"]}},
    "not a real number": {"train": lambda m: {"w": m["w"] + 1j}},
    "zero examples": {"examples": 0},
    "finite, positive number; got -5": {"examples": -5},
    "finite, positive number; got nan": {"examples": float("nan")},
    "ClientApp(mods=[over_the_air_mod])": {"mod": lambda m, c, call_next: call_next(m, c)},
    "malformed payload: 3 bytes": {"mod": set_payload(seal(bytes(3)))},
    "malformed payload: it is not an array": {"mod": set_payload(Array(np.zeros(3)))},
    "not an array of bytes": {"mod": set_payload(Array("uint8", (2,), "numpy.ndarray", b"??"))},
    "a record is missing": {"mod": tamper(lambda content: content.pop("oac-header"))},
    "another round": {"mod": tamper(lambda c: c["oac-header"].update(exchange=[9, 9]))},
    "flags do not match": {"mod": tamper(lambda c: c["oac-header"].update(flags="x"))},
    "exactly one MetricRecord": {"mod": tamper(lambda content: content.pop("metrics"))},
}


@pytest.mark.parametrize("bad_round", [1, 2])
@pytest.mark.parametrize("cause", FAULTS)
def test_a_faulty_client_is_left_out_and_named(federate, caplog, cause, bad_round):
    fault, bad = FAULTS[cause], (2, bad_round)

    def train(model, *who):
        return fault.get("train", add_one)(model) if who == bad else add_one(model)

    def mod(message, context, call_next):
        who = context.node_config["partition-id"], message.content["config"]["server-round"]
        chosen = fault.get("mod", over_the_air_mod) if who == bad else over_the_air_mod
        return chosen(message, context, call_next)

    def examples(*who):
        return fault.get("examples", 10) if who == bad else 10

    job = federate(OverTheAir(FedAvg()), ZEROS, train, rounds=3, examples=examples, mods=[mod])
    assert [report.nodes for report in job.reports] == [5 - (r == bad_round) for r in (1, 2, 3)]
    assert cause in job.reports[bad_round - 1].left_out[1002]
    assert any("node 1002 is left out" in line and cause in line for line in caplog.messages)
    assert job.models[-1]["w"].mean() == pytest.approx(3, abs=0.03)


def test_a_late_client_is_left_out(federate):
    released = threading.Event()

    def train(model, partition, server_round):
        if (partition, server_round) == (1, 1):
            released.wait(60)
        return add_one(model)

    job = federate(OverTheAir(FedAvg()), ZEROS, train, nodes=3, rounds=2, timeout=2)
    released.set()
    assert "late" in job.reports[0].left_out[1001]
    assert [report.nodes for report in job.reports] == [2, 3]


@pytest.mark.parametrize("bad_round", [1, 2])
def test_with_nobody_left_the_model_stays(federate, caplog, bad_round):
    def train(model, partition, server_round):
        return crash(model) if server_round == bad_round else add_one(model)

    job = federate(OverTheAir(FedAvg()), ZEROS, train, rounds=3)
    np.testing.assert_array_equal(job.models[bad_round]["w"], job.models[bad_round - 1]["w"])
    assert job.models[-1]["w"].mean() == pytest.approx(2, abs=0.03)
    assert "no client is left" in caplog.text


def test_one_client_left_and_sampled_clients(federate):
    job = federate(OverTheAir(FedAvg()), ZEROS, lambda m, p, _: crash(m) if p else add_one(m))
    assert job.models[1]["w"].mean() == pytest.approx(1, abs=0.03)
    job = federate(OverTheAir(FedAvg(fraction_train=0.3)), ZEROS, add_one, nodes=10, rounds=4)
    assert [report.nodes for report in job.reports] == [3] * 4
    assert job.models[-1]["w"].mean() == pytest.approx(4, abs=0.05)


def test_odd_metrics_do_not_stop_the_round(federate):
    def mod(message, context, call_next):
        reply = over_the_air_mod(message, context, call_next)
        reply.content["metrics"]["curve"] = [1.0] * context.node_config["partition-id"]
        return reply

    job = federate(OverTheAir(FedAvg()), ZEROS, add_one, mods=[mod])
    metrics = job.result.train_metrics_clientapp[1]
    assert metrics["loss"] == pytest.approx(2)
    assert "curve" not in metrics


@pytest.mark.parametrize(("levels", "bits"), [(2, 1), (4, 2), (5, 3), (8, 3), (16, 4)])
def test_the_reply_holds_few_bits_and_no_floats(federate, levels, bits):
    sent = []

    def spy(message, context, call_next):
        reply = call_next(message, context)
        sent.append([a for r in reply.content.array_records.values() for a in r.values()])
        return reply

    strategy = OverTheAir(FedAvg(), constellation=Constellation(levels))
    federate(strategy, ZEROS, add_one, rounds=2, mods=[spy, over_the_air_mod])
    assert all(array.dtype == "uint8" for reply in sent for array in reply)
    size = sum(len(array.data) - len(seal().data) for array in sent[-1])
    assert 3000 < size * 8 / bits < 3060  # and a short range vote


def test_error_feedback_lives_in_the_context(federate):
    states = []

    def spy(message, context, call_next):
        states.append(any(key.endswith(".residual") for key in context.state))
        return call_next(message, context)

    for error_feedback in (False, True):
        strategy = OverTheAir(FedAvg(), error_feedback=error_feedback)
        federate(strategy, ZEROS, add_one, rounds=2, mods=[spy, over_the_air_mod])
        assert states[-1] == error_feedback


def serve(main, client, nodes=2, **settings):
    server = ServerApp()
    server.main()(main)
    return run_local(server, client, nodes, **settings)


def test_other_messages_pass_through_and_nodes_keep_their_own_state():
    client, answers = ClientApp(mods=[over_the_air_mod]), []

    def count(message, context):
        seen = context.state.setdefault("seen", MetricRecord({"n": 0}))
        seen["n"] += message.content["config"].pop("add")  # fails if the message is shared
        facts = {**seen, **context.node_config, **context.run_config}
        return Message(RecordDict({"facts": ConfigRecord(facts)}), reply_to=message)

    for register in (client.train, client.evaluate, client.query):
        register()(count)

    def main(grid, context):
        content = RecordDict({"config": ConfigRecord({"add": 1})})
        for kind in ("train", "evaluate", "query"):
            ids = grid.push_messages(Message(content, node, kind) for node in grid.get_node_ids())
            answers[:] = [dict(reply.content["facts"]) for reply in grid.pull_messages(ids)]

    serve(main, client, run_config={"rate": 0.5})
    assert answers == [
        {"n": 3, "partition-id": p, "num-partitions": 2, "rate": 0.5} for p in (0, 1)
    ]


def test_a_legacy_client_is_told_how_to_move():
    strategy = OverTheAir(FedAvg(fraction_evaluate=0))
    client = ClientApp(lambda context: NumPyClient().to_client(), mods=[over_the_air_mod])
    serve(lambda grid, context: strategy.start(grid, ArrayRecord([np.ones(3)]), 1), client)
    assert "@app.train()" in strategy.last_round.left_out[1000]


def test_too_few_nodes_is_an_error_and_not_a_hang():
    strategy = OverTheAir(FedAvg(min_available_nodes=5))
    with pytest.raises(ValueError, match="more than the 2 nodes that exist"):
        serve(lambda grid, context: strategy.start(grid, ArrayRecord([np.ones(3)])), ClientApp())


def test_the_client_imports_nothing_heavy():
    program = (
        "import sys, oacfl; assert 'numpy' not in sys.modules; oacfl.over_the_air_mod;"
        "print(*{'torch', 'numba', 'scipy', 'matplotlib', 'sklearn', 'adi'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == ""


def test_a_failed_transmission_costs_the_round(federate):
    class Flaky(SimulatedChannel):
        def receive(self, transmission, payloads, consume):
            if transmission.round == 2:
                raise UplinkError("the fusion radio is gone")
            return super().receive(transmission, payloads, consume)

    job = federate(OverTheAir(FedAvg(), channel=Flaky()), ZEROS, add_one, rounds=3)
    assert "the fusion radio is gone" in job.reports[1].left_out[1000]
    assert job.models[-1]["w"].mean() == pytest.approx(2, abs=0.03)
