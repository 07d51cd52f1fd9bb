"""Which of Flower's strategies can work over the air, and why the others cannot.

Both of Flower's APIs give their strategies the same names, so they are known here by name.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from oacfl.codec.settings import Settings

_ROBUST = "use aggregator='median' or 'trimmed-mean' around FedAvg"
_ON_THE_CLIENTS = (
    "clips each one; use the wrapper with ClientSide in its name, and list its clipping mod after "
    "over_the_air_mod"
)
_REFUSED = {
    "Krum": f"compares the updates with each other; {_ROBUST}",
    "MultiKrum": f"compares the updates with each other; {_ROBUST}",
    "Bulyan": f"compares the updates with each other; {_ROBUST}",
    "FedMedian": "sorts them; use aggregator='median' around FedAvg",
    "FedTrimmedAvg": "sorts them; use aggregator='trimmed-mean' around FedAvg",
    "QFedAvg": "weights each update by that client's loss and norm",
    "FedXgbBagging": "joins the clients' trees",
    "FedXgbNnAvg": "joins the clients' trees",
    "FedXgbCyclic": "passes one client's trees to the next",
    "FedAvgAndroid": "reads them in a format of its own",
    "DPFedAvgFixed": "adds noise to each one; use DifferentialPrivacyClientSideFixedClipping",
    "DifferentialPrivacyServerSideFixedClipping": _ON_THE_CLIENTS,
    "DifferentialPrivacyServerSideAdaptiveClipping": _ON_THE_CLIENTS,
}
#: The entry that Flower's wrappers for central differential privacy add to a round's config.
CLIPPING_NORM = "clipping_norm"
_CENTRAL_DP = {
    "DifferentialPrivacyClientSideFixedClipping",
    "DifferentialPrivacyClientSideAdaptiveClipping",
}


def is_flowers(definition: object) -> bool:
    """Whether a class or a function is Flower's."""
    return str(getattr(definition, "__module__", "")).partition(".")[0] == "flwr"


def nested(strategy: Any) -> list[Any]:
    """A strategy and those inside it, from the outside in. Wrappers keep theirs as `strategy`."""
    chain = [strategy]
    while hasattr(inner := vars(chain[-1]).get("strategy"), "configure_evaluate") and all(
        inner is not outer for outer in chain
    ):
        chain.append(inner)
    return chain


def attribute(strategy: Any, name: str, default: str) -> str:
    """The innermost strategy's setting, since that one reads the replies."""
    return str(
        next((getattr(s, name) for s in nested(strategy)[::-1] if hasattr(s, name)), default)
    )


def has_own_aggregation(strategy: Any, method: str) -> bool:
    """Whether code other than Flower's gets to see the replies."""
    return any(
        method in vars(one)
        or not is_flowers(next(k for k in type(one).__mro__ if method in vars(k)))
        for one in nested(strategy)
        if hasattr(type(one), method)
    )


def check_wrappable(strategies: Iterable[Any]) -> None:
    for strategy in strategies:
        for name in _flower_names(strategy):
            if name in _REFUSED:
                raise ValueError(
                    f"{type(strategy).__name__} needs the clients' individual updates, and over "
                    f"the air the server learns only their histogram. It {_REFUSED[name]}"
                )


def privacy_wrapper(strategy: Any) -> Any:
    """The wrapper inside `strategy` that adds central differential privacy, or None."""
    return next((s for s in nested(strategy) if _CENTRAL_DP & set(_flower_names(s))), None)


def check_privacy(wrapper: Any, settings: Settings) -> None:
    """Raise ValueError if central privacy is unsound. `wrapper` is None if it lies outside ours."""
    outside = f"the wrapper for differential privacy, which sets {CLIPPING_NORM!r} in the config,"
    name = outside if wrapper is None else type(wrapper).__name__
    start = f"{name} sizes its noise for the mean of clipped updates, "
    if settings.aggregator.kind not in ("mean", "clipped-mean"):
        raise ValueError(
            f"{start}and one client can move the {settings.aggregator.name} further than that; use "
            "the aggregator mean, or Flower's LocalDpMod after over_the_air_mod"
        )
    if settings.compression or settings.error_feedback:
        option = "compression" if settings.compression else "error_feedback"
        raise ValueError(
            f"{start}and under {option} a client adds what it held back in earlier rounds, which "
            f"exceeds the clipping norm; drop {option}, or use Flower's LocalDpMod"
        )
    if getattr(wrapper, "accountant", None) is not None:
        raise ValueError(
            f"{start}and its accountant assumes that this mean is exact. Rounding and channel "
            "errors depend on the updates, so the epsilon would not hold; drop the accountant"
        )


def _flower_names(strategy: object) -> list[str]:
    return [kind.__name__ for kind in type(strategy).__mro__ if is_flowers(kind)]
