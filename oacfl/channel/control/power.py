"""Power control: how strongly each node sends, and at which power the server expects it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike, NDArray

from oacfl import loading
from oacfl.channel.models.base import Reals
from oacfl.core.checks import real_number

GROUP = "oacfl.power_controls"


@dataclass(frozen=True)
class ChannelState:
    """What is known about K scheduled nodes in B bursts. Powers are in units of a node's limit.

    Attributes:
        power_gains: Shape (B, K): the estimate of each squared gain, after beamforming. Under a
            scheme that is not coherent, a node knows only its mean.
        noise: The noise power, after beamforming.
        nodes: The nodes' indices, shape (K,).
    """

    power_gains: Reals
    noise: float
    nodes: NDArray[np.intp]
    _law: Callable[[], tuple[Reals, Reals]] = field(repr=False)

    @property
    def mean_gains(self) -> Reals:
        """Each node's power gain in the long run, shape (K,)."""
        return self._law()[0]

    @property
    def fading(self) -> Reals:
        """S draws of each node's power gain over its mean, ascending.

        The shape is (S, K), or (S, 1) if all nodes fade alike.
        """
        return self._law()[1]


@runtime_checkable
class PowerControl(Protocol):
    """A policy. The nodes also turn their signals so that these arrive in phase."""

    def powers(self, state: ChannelState) -> tuple[ArrayLike, ArrayLike]:
        """Each node's transmit power (B, K), and the received power (B,) that counts as one vote.

        Either may be anything that broadcasts to its shape. A node's mean power must not exceed 1.
        A node that arrives with less than half a vote's amplitude is not counted as heard.
        """


@dataclass(frozen=True)
class TruncatedInversion:
    """A node stays silent in the `share` of its deepest fades, and otherwise inverts its gain.

    All arrive with the power that the weakest node can afford on average. Under Rayleigh fading
    that is its mean gain over E1(-ln(1 - share)).
    """

    share: float = 0.1

    def __post_init__(self) -> None:
        if real_number("the share that truncated cuts off", self.share, 0, 1) == 1:
            raise ValueError("the share that truncated cuts off must be below 1; got 1")

    def __str__(self) -> str:
        return f"truncated:{self.share:.3g}"

    def powers(self, state: ChannelState) -> tuple[ArrayLike, ArrayLike]:
        fading = state.fading
        # The margin keeps a gain that never changes from being cut off by a rounding error.
        cut = fading[int(self.share * len(fading))] * (1 - 1e-6)
        costs = _ratio(_inverse(fading, cut).mean(axis=0), state.mean_gains)
        target = 1 / costs.max() if costs.any() else 1.0
        return target * _inverse(state.power_gains, cut * state.mean_gains), target


@dataclass(frozen=True)
class Optimal:
    """The least mean squared error of a sum, with no node above its limit in any burst.

    The weakest nodes send at full power and count for less than a vote. The others invert.
    """

    def __str__(self) -> str:
        return "optimal"

    def powers(self, state: ChannelState) -> tuple[ArrayLike, ArrayLike]:
        gains = np.sort(state.power_gains, axis=1)
        targets = _best_target(state.noise + gains.cumsum(axis=1), np.sqrt(gains).cumsum(axis=1))
        target = np.where(gains > 0, targets, targets[:, -1:]).min(axis=1)
        return np.minimum(_ratio(target[:, None], state.power_gains), 1), target


@dataclass(frozen=True)
class FullPower:
    """Every node sends at its limit, and the server scales the sum for the least error."""

    def __str__(self) -> str:
        return "full"

    def powers(self, state: ChannelState) -> tuple[ArrayLike, ArrayLike]:
        gains = state.power_gains
        return 1.0, _best_target(state.noise + gains.sum(axis=1), np.sqrt(gains).sum(axis=1))


#: With None, the nodes know nothing of their gains, which simply multiply their signals.
POLICIES: dict[str, Callable[..., PowerControl | None]] = {
    "none": lambda: None,
    "full": FullPower,
    "truncated": TruncatedInversion,
    "optimal": Optimal,
}


def as_power_control(policy: object) -> PowerControl | None:
    """Build the policy of this name or class, or check a finished one."""
    if isinstance(policy, str):
        found = loading.find("power_control", policy, POLICIES, GROUP)
        text, policy = policy, loading.build("power_control", policy, *found)
        if policy is not None and not isinstance(policy, PowerControl):
            raise ValueError(f"power_control {text} has no method powers(state)")
    elif isinstance(policy, type):
        policy = policy()
    if policy is not None and not isinstance(policy, PowerControl):
        raise TypeError(
            f"power_control must be a name, or have a method powers(state); got {policy!r}"
        )
    return policy


def is_built_in(policy: object) -> bool:
    return type(policy) in POLICIES.values()


def describe_policy(policy: PowerControl | None) -> str:
    """A built-in one as users type it, and any other by its class."""
    if policy is None:
        return "none"
    return str(policy) if is_built_in(policy) else type(policy).__name__


def _best_target(powers: Reals, amplitudes: Reals) -> Reals:
    return np.where(amplitudes > 0, _ratio(powers, amplitudes) ** 2, 1.0)


def _inverse(gains: Reals, cut: Reals) -> Reals:
    return _ratio(gains >= cut, gains)


def _ratio(numerators: ArrayLike, denominators: Reals) -> Reals:
    """Zero where the denominator is, as for a node whose path is blocked."""
    return np.asarray(numerators / np.where(denominators > 0, denominators, np.inf))
