"""A new client process that answers one recorded message, and prints the seconds that took.

The clock starts once Flower is loaded, which a client needs with or without the mod.
"""

import pickle
import sys
import time
from pathlib import Path

from flwr.app import Array, ArrayRecord, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.supercore.task_identity import TaskIdentity


def train(message, context):
    weight = message.content["arrays"]["weight"].numpy()
    arrays = ArrayRecord({"weight": Array(weight * 0.99)})
    content = RecordDict({"arrays": arrays, "metrics": MetricRecord({"num-examples": 100})})
    return Message(content, reply_to=message)


def main():
    message, context = pickle.loads(Path(sys.argv[1]).read_bytes())
    context.state = RecordDict()
    TaskIdentity.run_id, TaskIdentity.node_id = context.run_id, context.node_id
    TaskIdentity.task_id = 1
    start, mods = time.perf_counter(), []
    if sys.argv[2] == "mod":
        from oacfl import over_the_air_mod

        mods.append(over_the_air_mod)
    client = ClientApp(mods=mods)
    client.train()(train)
    reply = client(message, context)
    print(time.perf_counter() - start)
    assert ("oac-header" in reply.content) == bool(mods)


if __name__ == "__main__":
    main()
