"""A cell whose gains come from Sionna's implementation of 3GPP TR 38.901."""

from __future__ import annotations

import importlib
import sys
from collections import OrderedDict
from dataclasses import dataclass
from threading import Lock
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import ValidationInfo, field_validator, model_validator
from scipy.constants import speed_of_light

from oacfl.channel.models.base import Gains, Nodes, Reals
from oacfl.channel.models.cell import SUBBAND_HZ, Cell
from oacfl.core.checks import unknown

#: One node's gains, shape (SNAPSHOTS, subbands, antennas).
Table = NDArray[np.complex64]

SNAPSHOTS = 128
MAX_ANTENNAS = 64  # Sionna holds every ray of a batch at every antenna and snapshot at once
MAX_GAINS = 1 << 14  # antennas times subbands, which keeps a batch's tables within 128 MiB
MAX_BYTES = 1 << 30  # of all tables in this process
_BATCH = 8  # nodes per call of Sionna, whose overhead dominates with few antennas
_FARTHEST = 5000.0  # metres; the path loss formulas end there
_NODE_HEIGHT = 1.5
_WALKING = 3 / 3.6  # metres per second
_DROP = 16  # keeps this random stream apart from the others of a seed


@dataclass(frozen=True)
class _Scenario:
    """A layout of TR 38.901, section 7.2. Lengths are in metres."""

    model: str
    nearest: float
    server_height: float
    indoor_share: float
    max_carrier_hz: float


_SCENARIOS = {
    "umi": _Scenario("UMi", 10, 10, 0.8, 100e9),
    "uma": _Scenario("UMa", 35, 25, 0.8, 100e9),
    "rma": _Scenario("RMa", 35, 35, 0.5, 7e9),
}

# The tables live outside the cells, so that copies and pickles stay small and never go stale.
_cache: OrderedDict[tuple[str, int], Table] = OrderedDict()
_lock = Lock()  # for the cache, and for Sionna's one generator


class SionnaCell(Cell):
    """The uplink of TR 38.901's urban microcell, urban macrocell or rural macrocell.

    Sionna draws each node's line of sight, path loss, shadowing and rays, independently of the
    other nodes. As in the standard, 80 % of urban nodes are indoors; half of the rural ones are,
    and the others sit in cars. All are 1.5 m above the ground. Random places are uniform over the
    ring from the scenario's least distance to the radius. The server has a row of vertically
    polarised omnidirectional antennas, half a wavelength apart.

    A node's fading is that of a straight walk at 3 km/h, or at the speed that gives `doppler_hz`.
    It is sampled every `round_seconds`, holds in between, and repeats after 128 samples.

    Args:
        scenario: "umi", "uma" or "rma".
        options: Those of `Cell`, except the ones in `replaced`.

    >>> SionnaCell("uma", antennas=2).gains(np.arange(3), 5, np.random.default_rng(0)).shape
    (5, 3, 2)
    """

    name: ClassVar[str] = "sionna"
    #: The options of `Cell` that must keep their defaults.
    replaced: ClassVar[tuple[str, ...]] = (
        "path_loss_exponent",
        "reference_loss_db",
        "shadowing_db",
        "fading",
        "delay_spread_ns",
        "csi_age_ms",
    )

    scenario: str = "umi"

    def __init__(self, scenario: str = "umi", **options: Any) -> None:
        super().__init__(**options | {"scenario": scenario})
        _import_sionna()

    @field_validator(*replaced)
    @classmethod
    def _left_alone(cls, value: Any, info: ValidationInfo) -> Any:
        name = str(info.field_name)
        if value == cls.model_fields[name].default:
            return value
        reason = "has one sample per round" if name == "csi_age_ms" else "follows TR 38.901"
        raise ValueError(
            f"{name} does not apply to the channel sionna, which {reason}; leave it out, or use "
            "the channel cell"
        )

    @model_validator(mode="after")
    def _within_the_standard(self) -> Self:
        if self.scenario not in _SCENARIOS:
            raise ValueError(unknown("scenario", self.scenario, _SCENARIOS))
        layout = _SCENARIOS[self.scenario]
        for metres in self.distances or [self.radius]:
            if not layout.nearest <= metres <= _FARTHEST:
                raise ValueError(
                    f"{'distances' if self.distances else 'radius'} must be from "
                    f"{layout.nearest:g} to {_FARTHEST:g} m, where TR 38.901 defines "
                    f"{self.scenario}; got {metres:g}"
                )
        if self.carrier_hz > layout.max_carrier_hz:
            raise ValueError(
                f"carrier_hz must be at most {layout.max_carrier_hz:g}, up to which TR 38.901 "
                f"defines {self.scenario}; got {self.carrier_hz:g}"
            )
        self._check_size(1)
        return self

    @property
    def fades_alike(self) -> bool:
        return False

    @property
    def has_memory(self) -> bool:
        return True

    def positions(self, nodes: Nodes) -> Gains:
        if self.distances is not None:
            return super().positions(nodes)
        area, turn, _ = self._lots(nodes)
        inner = _SCENARIOS[self.scenario].nearest ** 2
        distances = np.sqrt(inner + (self.radius**2 - inner) * area)
        return np.asarray(distances * np.exp(2j * np.pi * turn))

    def mean_power(self, nodes: Nodes) -> Reals:
        """Each node's power gain, averaged over its samples, subbands and antennas, shape (K,)."""
        return np.array([np.mean(abs(t) ** 2, dtype=np.float64) for t in self._tables(nodes)])

    def gains_at(
        self, nodes: Nodes, seconds: Reals, subbands: NDArray[np.intp], rng: np.random.Generator
    ) -> Gains:
        """The gains (B, K, A) at B times and subbands. `rng` is not used."""
        # Rounding must not put a round's first burst into the round before.
        snapshots = np.floor(seconds / self.round_seconds + 1e-6).astype(np.intp) % SNAPSHOTS
        gains = np.empty((len(seconds), len(nodes), self.antennas), np.complex128)
        for column, table in enumerate(self._tables(nodes)):
            gains[:, column] = table[snapshots, subbands]
        return gains

    def typical_gains(self, nodes: Nodes, count: int, rng: np.random.Generator) -> Gains:
        """The gains (count, K, A) at times and subbands that are drawn anew for each node."""
        gains = np.empty((count, len(nodes), self.antennas), np.complex128)
        for column, table in enumerate(self._tables(nodes)):
            rows = table.reshape(-1, self.antennas)
            gains[:, column] = rows.take(rng.integers(len(rows), size=count), axis=0)
        return gains

    def _check_size(self, nodes: int) -> None:
        gains = self.antennas * self.subbands
        if self.antennas > MAX_ANTENNAS or gains > MAX_GAINS:
            raise ValueError(
                f"the channel sionna takes at most {MAX_ANTENNAS} antennas, and {MAX_GAINS} "
                f"antennas times subbands of {SUBBAND_HZ / 1e3:g} kHz; got {self.antennas} times "
                f"{self.subbands}, so lower antennas or bandwidth_hz"
            )
        if nodes > (most := MAX_BYTES // (SNAPSHOTS * gains * np.complex64().nbytes)):
            raise ValueError(
                f"with {self.antennas} antennas and {self.subbands} subbands, the channel sionna "
                f"has memory for {most} clients; got {nodes}, so lower the number of clients, "
                "antennas or bandwidth_hz"
            )

    def _tables(self, nodes: Nodes) -> list[Table]:
        self._check_size(len(nodes))  # here too, because model_copy does not validate
        options = self.model_dump_json()
        keys = [(options, int(node)) for node in nodes]
        with _lock:
            missing = {node for _, node in keys if (options, node) not in _cache}
            self.positions(np.array(sorted(missing), np.intp))  # refuses a node with no distance
            for batch in {node // _BATCH for node in missing}:
                for node, table in enumerate(self._generate(batch), batch * _BATCH):
                    if node in missing:
                        _cache[options, node] = table.copy()  # a view would keep the whole batch
            for key in keys:
                _cache.move_to_end(key)
            excess = sum(t.nbytes for t in _cache.values()) - MAX_BYTES if missing else 0
            while excess > 0:
                excess -= _cache.popitem(last=False)[1].nbytes
            return [_cache[key] for key in keys]

    def _generate(self, batch: int) -> Table:
        """The tables of one batch of nodes, shape (_BATCH, SNAPSHOTS, subbands, antennas)."""
        phy = _import_sionna()
        import torch

        rng = np.random.default_rng([self.seed, _DROP, batch])
        topology = {k: torch.from_numpy(v) for k, v in self._topology(batch, rng).items()}
        offsets_hz = (np.arange(self.subbands) - (self.subbands - 1) / 2) * SUBBAND_HZ
        # Sionna's config.seed would also seed torch's global generator, which training uses.
        generator = phy.config.torch_rng("cpu")
        state = generator.get_state()
        generator.manual_seed(int(rng.integers(1 << 63)))
        try:
            with torch.device("cpu"):
                model = self._model(phy.channel.tr38901)
                model.set_topology(**topology)
                paths = model(SNAPSHOTS, 1 / self.round_seconds)
                response = phy.channel.cir_to_ofdm_channel(torch.from_numpy(offsets_hz), *paths)
        finally:
            generator.set_state(state)
        return np.moveaxis(response[:, 0, :, 0, 0].numpy(), 1, -1)

    def _model(self, tr38901: Any) -> Any:
        common = {"carrier_frequency": self.carrier_hz, "precision": "single", "device": "cpu"}
        node, server = (
            tr38901.AntennaArray(1, count, "single", "V", "omni", **common)
            for count in (1, self.antennas)
        )
        walls = {} if self.scenario == "rma" else {"o2i_model": "low"}  # RMa has no other
        model = getattr(tr38901, _SCENARIOS[self.scenario].model)
        return model(ut_array=node, bs_array=server, direction="uplink", **walls, **common)

    def _topology(self, batch: int, rng: np.random.Generator) -> dict[str, NDArray[Any]]:
        """Each node is a drop of its own: within a drop, Sionna correlates nearby nodes."""
        layout = _SCENARIOS[self.scenario]
        nodes = batch * _BATCH + np.arange(_BATCH)
        if self.distances is not None and len(self.distances) > 1:
            nodes = nodes.clip(max=len(self.distances) - 1)  # the last batch needs filling
        places = self.positions(nodes)
        wavelength = speed_of_light / self.carrier_hz
        speed = _WALKING if self.doppler_hz is None else self.doppler_hz * wavelength
        velocities = speed * np.exp(2j * np.pi * rng.random(_BATCH))
        zeros = np.zeros(_BATCH)

        def vectors(plane: NDArray[Any], height: float = 0) -> Reals:
            return np.stack([plane.real, plane.imag, zeros + height], axis=1)[:, None]

        return {
            "ut_loc": vectors(places, _NODE_HEIGHT),
            "bs_loc": vectors(zeros, layout.server_height),
            "ut_orientations": vectors(zeros),
            "bs_orientations": vectors(zeros),
            "ut_velocities": vectors(velocities),
            "in_state": rng.random((_BATCH, 1)) < layout.indoor_share,
        }


def _import_sionna() -> Any:
    try:
        if "sionna.phy" not in sys.modules:
            import torch

            # On import, Sionna seeds torch's global generators at random.
            with torch.random.fork_rng(range(torch.cuda.device_count())):
                importlib.import_module("sionna.phy")
        return importlib.import_module("sionna.phy")
    except ImportError as failure:
        raise ValueError(
            f"the channel sionna needs Sionna ({failure}); in your clone of oacfl, run: "
            "pip install '.[sionna]'"
        ) from failure
