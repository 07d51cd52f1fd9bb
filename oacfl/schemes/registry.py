"""Schemes by name: the built-in ones, and those of the entry-point group `oacfl.schemes`."""

from collections.abc import Callable
from importlib.metadata import entry_points

from oacfl.core.checks import unknown
from oacfl.core.constellation import Constellation
from oacfl.core.simplex import SimplexConstellation
from oacfl.schemes.analog import Analog
from oacfl.schemes.base import Scheme
from oacfl.schemes.generic import Generic
from oacfl.schemes.non_coherent import NonCoherent
from oacfl.schemes.obda import Obda
from oacfl.schemes.simplex import Simplex
from oacfl.schemes.sumcomp import SumComp

_GROUP = "oacfl.schemes"
_YIELDS = ("histogram", "sum", "sign")
_BUILT_IN: dict[str, Callable[[Constellation | None], Scheme]] = {
    Generic.name: Generic,
    Simplex.name: Simplex,
    NonCoherent.name: NonCoherent,
    Obda.name: Obda,
    SumComp.name: SumComp,
    Analog.name: Analog,
}


def scheme_names() -> list[str]:
    return list(dict.fromkeys([*_BUILT_IN, *sorted(entry_points(group=_GROUP).names)]))


def as_scheme(
    scheme: str | Scheme | type[Scheme] | None, constellation: Constellation | None = None
) -> Scheme:
    """Build the scheme of this name or class for `constellation`, or check a finished one.

    None stands for the constellation's own scheme. Send with the result's `constellation`, since
    some schemes fix their number of levels.

    >>> {name: as_scheme(name).uses for name in _BUILT_IN}
    {'generic': 8, 'simplex': 3.5, 'non-coherent': 8, 'obda': 0.5, 'sumcomp': 1, 'analog': 0.5}
    """
    is_simplex = isinstance(constellation, SimplexConstellation)
    built: object = (Simplex if is_simplex else Generic) if scheme is None else scheme
    if isinstance(built, str):
        built = _builder(built)(constellation)
    elif isinstance(built, type) and issubclass(built, Scheme):
        built = built(constellation)
    if not isinstance(built, Scheme):
        raise TypeError(f"scheme must be a scheme's name or an oacfl.Scheme; got {built!r}")
    if not hasattr(built, "name") or getattr(built, "yields", None) not in _YIELDS:
        raise ValueError(
            f"{type(built).__name__} must set name, and set yields to one of: {', '.join(_YIELDS)}"
        )
    _ = built.signals  # refuses a table of the wrong shape or power
    return built


def is_generic(scheme: Scheme | None) -> bool:
    """Whether this is the paper's scheme itself, which every uplink can send."""
    return scheme is None or type(scheme) is Generic


def sends_constellation(scheme: Scheme | None) -> bool:
    """Whether the signals are the columns of the scheme's constellation, which decodes their sum.

    Screening and the radios rest on that.
    """
    return is_generic(scheme) or type(scheme) is Simplex


def check_uplink(scheme: Scheme | None, uplink: object) -> None:
    """Raise ValueError, with the reason, if `uplink` cannot send `scheme`.

    An uplink that modulates for itself says so with a method `check_scheme(scheme)`.
    """
    if check := getattr(uplink, "check_scheme", None):
        check(scheme)
    elif scheme is not None and not is_generic(scheme):
        raise ValueError(
            f"{type(uplink).__name__} cannot send the scheme {scheme.name}: its transmitters "
            "modulate only the generic constellation. Choose the scheme generic, or a simulated "
            "channel (measured, awgn or rayleigh)"
        )


def _builder(name: str) -> Callable[[Constellation | None], object]:
    if name in _BUILT_IN:
        return _BUILT_IN[name]
    for entry in entry_points(group=_GROUP, name=name):
        builder: Callable[[Constellation | None], object] = entry.load()
        return builder
    raise ValueError(unknown("scheme", name, scheme_names()))
