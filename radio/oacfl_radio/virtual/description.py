"""The XML by which an emulated Pluto describes itself to libiio."""

from collections import defaultdict
from functools import cache
from itertools import starmap

from oacfl_radio.device.clock import CLOCK_DEVICE
from oacfl_radio.device.tdd import TDD_DEVICE
from oacfl_radio.virtual import tdd
from oacfl_radio.virtual.transceiver import ADC, DAC, DEVICE_NAMES, POWER_UP

REGISTER_ACCESS = f"{ADC} DEBUG direct_reg_access"
CLOCK = "iio:device9"
#: The clock's attributes by which a host reports work that its radio does not see.
_WORK = ("computed", "calls", "bytes")
_CLOCK_ATTRIBUTES = ("now", "sleep_until", "attending", "idle", "next_round", *_WORK)

# libiio validates what it is sent, so the document must carry its own grammar.
_PROLOGUE = """<?xml version="1.0" encoding="utf-8"?>
<!DOCTYPE context [
<!ELEMENT context (context-attribute | device)*>
<!ATTLIST context name CDATA #REQUIRED description CDATA #IMPLIED>
<!ELEMENT context-attribute EMPTY>
<!ATTLIST context-attribute name CDATA #REQUIRED value CDATA #REQUIRED>
<!ELEMENT device (channel | attribute | debug-attribute)*>
<!ATTLIST device id CDATA #REQUIRED name CDATA #REQUIRED>
<!ELEMENT channel (scan-element | attribute)*>
<!ATTLIST channel id CDATA #REQUIRED name CDATA #IMPLIED type CDATA #REQUIRED>
<!ELEMENT scan-element EMPTY>
<!ATTLIST scan-element index CDATA #REQUIRED format CDATA #REQUIRED>
<!ELEMENT attribute EMPTY>
<!ATTLIST attribute name CDATA #REQUIRED>
<!ELEMENT debug-attribute EMPTY>
<!ATTLIST debug-attribute name CDATA #REQUIRED>
]>
<context name="xml" description="oacfl virtual testbed">
<context-attribute name="hw_model" value="Emulated ADALM-Pluto"/>
"""
_FIRST_TDD = "v0.38"
_TONE_NAMES = {f"altvoltage{n}": f"TX1_{'IQ'[n // 2]}_F{n % 2 + 1}" for n in range(4)}
_STREAMS = {ADC: ("input", "le:S12/16&gt;&gt;0"), DAC: ("output", "le:S16/16&gt;&gt;0")}


@cache
def context_xml(release: str | None) -> str:
    """`release` is that of ADI's firmware, or None for the one with the oacfl core."""
    attributes = "".join(f'<attribute name="{name}"/>' for name in _CLOCK_ATTRIBUTES)
    clock = f'<device id="{CLOCK}" name="{CLOCK_DEVICE}">{attributes}</device>'
    version = f'<context-attribute name="fw_version" value="{release or "oacfl"}"/>'
    names = DEVICE_NAMES | ({tdd.TDD: TDD_DEVICE} if release and release >= _FIRST_TDD else {})
    return _PROLOGUE + version + "".join(starmap(_device, names.items())) + clock + "</context>"


def _device(device: str, label: str) -> str:
    parts: list[str] = []
    channels: dict[tuple[str, str], str] = defaultdict(str)
    if device in _STREAMS:
        direction, layout = _STREAMS[device]
        for rail in range(2):
            element = f'<scan-element index="{rail}" format="{layout}"/>'
            channels[direction, f"voltage{rail}"] = element
    for key in [*POWER_UP, *tdd.POWER_UP, REGISTER_ACCESS]:
        owner, *place, name = key.split()
        if owner == device and len(place) == 2:
            channels[place[0].lower(), place[1]] += f'<attribute name="{name}"/>'
        elif owner == device:
            parts.append(f'<{"debug-" if place else ""}attribute name="{name}"/>')
    for (direction, name), content in channels.items():
        tone = f' name="{_TONE_NAMES[name]}"' if device == DAC and name in _TONE_NAMES else ""
        parts.append(f'<channel id="{name}"{tone} type="{direction}">{content}</channel>')
    return f'<device id="{device}" name="{label}">{"".join(parts)}</device>'
