"""Over-the-air computation without Flower."""

import warnings
from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from oacfl.channel.ledger import Ledger
from oacfl.channel.simulated import SimulatedChannel
from oacfl.channel.uplink import (
    PACKED,
    Block,
    Transmission,
    Uplink,
    default_scheme,
    load_sender,
    scheduled,
)
from oacfl.core.alphabet import as_alphabet, places
from oacfl.core.constellation import Constellation
from oacfl.core.functions import Function, Values, as_functions
from oacfl.core.quantiser import Symbols
from oacfl.options import with_keywords
from oacfl.receiver.receiver import Receiver
from oacfl.schemes import Detected, Scheme, as_scheme
from oacfl.schemes.registry import sends_constellation

_INEXACT = (
    "some counts do not add up to the nodes, so some results are wrong: energy detection gives "
    "counts that are right on average, but not exact"
)


@with_keywords(Receiver)
def compute(
    values: ArrayLike,
    alphabet: Iterable[float],
    functions: str | Function | Iterable[str | Function] = "sum",
    channel: Uplink | None = None,
    *,
    constellation: Constellation | None = None,
    scheme: str | Scheme | type[Scheme] | None = None,
    **receiver: Any,
) -> dict[str, Values]:
    """Send every node's values at once, and evaluate several functions on that one transmission.

    Args:
        values: Shape (K, M): M readings from each of K nodes, every one a member of the alphabet.
            A node is silent for a reading that is NaN or masked. The server is told how many nodes
            send, and the reading takes its airtime even if none does.
        alphabet: The Q values that a reading can take.
        functions: Names or `Function` objects.
        channel: By default, noise alone at 10 dB. A node's index there, or its partition-id on a
            `RadioChannel`, is its row in `values`.
        constellation: By default, Q levels with one digit.
        scheme: A scheme's name, or a `Scheme` of your own. By default generic, unless the
            channel has its own.
        receiver: The further keywords say how the server listens; see `ReceiverOptions`.

    Returns:
        An array (M,) for each function, by its name. A result covers the nodes that sent and were
        heard. There is a warning if some hardly ever were, or if they counted unequally.

    >>> result = compute([[1, 7], [2, 0], [4, 5]], range(8), ["sum", "max"])
    >>> result["sum"].tolist(), result["max"].tolist()
    ([7.0, 12.0], [4.0, 7.0])
    >>> compute([[1, 7], [2, np.nan], [6, 5]], range(8), "mean")["mean"].tolist()
    [3.0, 6.0]
    """
    listener = Receiver(**receiver)
    if channel is not None and not isinstance(channel, Uplink):
        raise TypeError(f"channel must be an uplink such as SimulatedChannel(); got {channel!r}")
    if constellation is not None and not isinstance(constellation, Constellation):
        raise TypeError(f"constellation must be a Constellation; got {constellation!r}")
    wanted = as_functions(functions)
    if not wanted:
        raise ValueError("functions must name at least one function")
    members = as_alphabet(alphabet)
    scheme = scheme or default_scheme(channel) or "generic"
    built = as_scheme(scheme, constellation or Constellation(levels=len(members)))
    if built.levels != len(members) and not built.crest:
        owner = "the constellation" if sends_constellation(built) else f"the scheme {built.name}"
        raise ValueError(
            f"the alphabet has {len(members)} values but {owner} has {built.levels} levels"
        )
    readings = np.asarray(values)
    if readings.ndim != 2 or not len(readings) or readings.dtype.kind not in "biuf":
        raise ValueError(
            "values must be real numbers of shape (nodes, readings), with at least one node; "
            f"got {readings.dtype} of shape {readings.shape}"
        )
    silent = np.isnan(readings) | np.ma.getmask(values)
    if silent.size and silent.all():
        raise ValueError("values holds only NaN, which is not in the alphabet but a silent node")
    symbols = np.array([_symbols(row, silent[k], members, k) for k, row in enumerate(readings)])
    if built.crest:
        symbols, members = _as_amplitudes(symbols, silent, members, built.levels, built.crest)
    for function in wanted:  # before any airtime is spent
        built.check(function)
    for count in filter(None, np.unique((~silent).sum(axis=0)).tolist() or [len(readings)]):
        listener.check(built.constellation, count, built)
        built.constellation.check_serves(wanted, count, members)
    uplink, ledger = channel or SimulatedChannel(), Ledger()
    send, is_simulated = load_sender(uplink.sender), uplink.sender == PACKED
    node_config, doubts = getattr(uplink, "node_config", {}), set[str]()
    results = {function.name: np.empty(readings.shape[1]) for function in wanted}

    def evaluate(
        slots: NDArray[np.intp], sending_nodes: tuple[int, ...], block: Block, detected: Detected
    ) -> None:
        rows, senders = slots[block.start :][: len(detected)], block.per_symbol(block.senders)
        for function in wanted:
            results[function.name][rows] = built.evaluate(function, detected, members, senders)
        if not is_simulated:  # a simulator keeps the ledger
            for at, cause in block.dropped.items():
                doubts.add(f"node {sending_nodes[at]} is left out of some results: {cause}")
        if block.counts is not None and (block.counts.sum(axis=1) != senders).any():
            doubts.add(_INEXACT)
        if block.audit:
            block.audit(0, detected, wanted, members)

    def evaluate_nobody(slots: NDArray[np.intp], block: Block) -> None:
        shape = (block.length, built.levels) if built.yields == "histogram" else (block.length,)
        evaluate(slots, (), block, np.zeros(shape, np.int32))

    is_uniform = getattr(uplink, "is_uniform", False)
    for slots in _together(silent, is_uniform):
        sending = ~silent.T[slots]
        nodes = tuple(np.flatnonzero(sending[0]).tolist())
        sent = symbols.T[slots][sending].reshape(len(slots), len(nodes)).T
        asked = Transmission(
            built.constellation, len(slots), scheme=built, nodes=nodes, ledger=ledger
        )
        chosen = scheduled(uplink, asked, len(nodes))
        payloads = [
            send(asked, np.ascontiguousarray(sent[at]), {**node_config, "partition-id": nodes[at]})
            for at in chosen
        ]
        if chosen:
            senders = tuple(nodes[at] for at in chosen)
            listener.listen(
                uplink, asked.among(chosen), payloads, partial(evaluate, slots, senders)
            )
        else:  # a slot in which nobody sends takes its airtime all the same, unless on radios
            silence = uplink if is_simulated else SimulatedChannel()
            silence.receive(asked.among([]), [], partial(evaluate_nobody, slots))
    unheard = ledger.unheard_warning(ledger.participation)
    for text in (*ledger.unequal_warning(wanted[0].name), *unheard, *sorted(doubts)):
        warnings.warn(text, RuntimeWarning, stacklevel=2)
    return results


def _together(silent: NDArray[np.bool_], is_uniform: bool) -> list[NDArray[np.intp]]:
    """The readings of each transmission: those of the same nodes, or if all are alike, as many."""
    if not silent.any():
        return [np.arange(silent.shape[1])] if silent.size else []
    keys = silent.sum(axis=0, keepdims=True) if is_uniform else np.packbits(silent, axis=0)
    kinds = np.unique(keys, axis=1, return_inverse=True)[1].ravel()
    return np.split(np.argsort(kinds, kind="stable"), np.cumsum(np.bincount(kinds))[:-1])


def _as_amplitudes(
    symbols: Symbols, silent: NDArray[np.bool_], members: Values, levels: int, crest: float
) -> tuple[Symbols, Values]:
    """The symbols and the alphabet of a converter that gives the strongest node unit power."""
    middle = (members[0] + members[-1]) / 2
    offsets = np.where(silent, 0, members[symbols] - middle)
    rms = np.sqrt((offsets**2).sum(axis=1) / np.maximum((~silent).sum(axis=1), 1))
    limit = max(crest * rms.max(), members[-1] - middle)
    steps = np.rint((offsets / limit + 1) * (levels - 1) / 2)
    return steps.astype(np.uint8), middle + np.linspace(-limit, limit, levels)


def _symbols(
    readings: NDArray[Any], silent: NDArray[np.bool_], members: Values, node: int
) -> Symbols:
    nearest, is_stranger = places(readings, members)
    if len(strangers := np.flatnonzero(is_stranger & ~silent)):
        column = strangers[0]
        raise ValueError(
            f"values[{node}, {column}] is {readings[column]}, which is not in the alphabet; "
            f"the nearest member is {members[nearest[column]]:g}"
        )
    return nearest
