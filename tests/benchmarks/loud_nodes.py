"""The guard's table in docs/method/receivers.md: the least power found, and false alarms."""

import numpy as np

from oacfl import Constellation, SimulatedChannel
from oacfl.channel.uplink import Transmission, load_sender
from oacfl.receiver.guard import LoudNodesError
from oacfl.receiver.receiver import Receiver
from oacfl.schemes import as_scheme

VOTES, LENGTH, SEEDS, HONEST_ROUNDS = 64, 8192, 5, 40
LINKS = {
    "the defaults": {},
    "-5 dB": {"snr_db": -5},
    "20 dB": {"snr_db": 20},
    "Rayleigh fading": {"fading": "rayleigh"},
    "sounding at 20 dB": {"sounding_snr_db": 20},
    "4 levels": {"levels": 4},
    "2 digits": {"digits": 2},
    "4 levels, 2 digits": {"levels": 4, "digits": 2},
    "`simplex`, 3 levels": {"scheme": "simplex", "levels": 3},
    "100 nodes": {"nodes": 100},
    "`non-coherent`, Rayleigh fading": {"scheme": "non-coherent", "fading": "rayleigh"},
}


def symbols_of(nodes, levels, attackers):
    """Votes on the lowest levels, then Gaussian updates; an attacker sends -10 times its own."""
    rng, top = np.random.default_rng(0), (levels - 1) // 2 * 2
    updates = (rng.normal(size=LENGTH) + rng.normal(size=(nodes, LENGTH))) * top / 7.6
    updates[:, :VOTES] = 0.5 - top / 2
    updates[:attackers] *= -10
    return np.floor(updates + top / 2 + rng.random(updates.shape)).clip(0, top).astype(np.uint8)


def named(link, symbols, round_number, attackers=0, config=None):
    """The nodes that the guard names, or None if it lets the transmission pass."""
    air = {key: link[key] for key in link.keys() & {"snr_db", "fading", "sounding_snr_db"}}
    constellation = Constellation(link.get("levels", 8), link.get("digits", 1))
    scheme = as_scheme(link.get("scheme"), constellation)
    sent = Transmission(constellation, LENGTH, round=round_number, votes=VOTES, scheme=scheme)
    send = load_sender("packed")
    payloads = [send(sent, row, config if k < attackers else {}) for k, row in enumerate(symbols)]
    channel = SimulatedChannel(impairment="measured", **air)
    try:
        blocks = Receiver().listen(channel, sent, payloads, lambda block, _: block, guard=True)
    except LoudNodesError as error:
        return list(error.nodes)
    # A node that a fade keeps silent during the votes has not attacked them.
    silent = attackers and config["transmit-power-on"] == "votes" and not blocks[0].active[0, 0]
    return [0] if silent else None


def least_power(link, attackers, on):
    """The least whole dB at which exactly the attackers are named in every trial, by bisection."""
    symbols = symbols_of(link.get("nodes", 10), link.get("levels", 8), attackers)
    missed, found = 0, 32
    while found - missed > 1:
        power_db = (missed + found) // 2
        config = {"transmit-power-db": power_db, "transmit-power-on": on}
        trials = (named(link, symbols, 1 + seed, attackers, config) for seed in range(SEEDS))
        if all(nodes == list(range(attackers)) for nodes in trials):
            found = power_db
        else:
            missed = power_db
    return f"+{found} dB" if found < 32 else "never"


if __name__ == "__main__":
    print("| link | two loud | one loud | one, on the votes alone | honest alarms |")
    print("|---|---|---|---|---|")
    for name, link in LINKS.items():
        cells = [least_power(link, *case) for case in ((2, "all"), (1, "all"), (1, "votes"))]
        honest = symbols_of(link.get("nodes", 10), link.get("levels", 8), 0)
        alarms = sum(named(link, honest, 1 + n) is not None for n in range(HONEST_ROUNDS))
        print(f"| {name} | {' | '.join(cells)} | {alarms} of {HONEST_ROUNDS} |", flush=True)
