import base64
import json
import math
import re
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pytest
from oacfl_radio.service import RadioChannel
from oacfl_radio.service.virtual import virtual_file

from oacfl.experiment import client
from oacfl.experiment.config import RunConfig
from oacfl.experiment.folder import Summary
from oacfl.experiment.history import RoundRecord
from oacfl.experiment.report import charts, write_report
from oacfl.experiment.report.describe import classify_air


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text, self.charts = set(), [], "", {}
        self.feed(path.read_text())

    def handle_starttag(self, tag, attributes):
        attributes = dict(attributes)
        self.tags.add(tag)
        self.links += [attributes[key] for key in ("src", "href") if key in attributes]
        if tag == "img":
            image = ElementTree.fromstring(base64.b64decode(attributes["src"].partition(",")[2]))
            self.charts[attributes["alt"]] = "".join(image.itertext())

    def handle_data(self, data):
        self.text += data + "\n"


def test_the_report_is_complete_and_self_contained(train, monkeypatch):
    calls, descend = iter(range(1000)), client.descend

    def failing_once(*arguments):
        if next(calls) == 12:
            raise RuntimeError("<b>flat</b> battery")
        return descend(*arguments)

    monkeypatch.setattr(client, "descend", failing_once)
    summary = train()
    page = Page(summary["folder"] / "report.html")
    assert [title.split(",")[0] for title in page.charts] == [
        *("Accuracy", "Accuracy", "Computation error rate"),
        *("Received constellation", "Range", "Clipping"),
    ]
    assert "3.bias" in page.charts["Range, for each array"]
    assert all(link.startswith("data:") for link in page.links)
    assert re.search(r"\n2\n\d\nit failed: RuntimeError: <b>flat</b> battery", page.text)
    assert not page.tags & {"b", "script"}
    assert all(f"{key}\n{value}\n" in page.text for key, value in summary["config"].items())


def test_compare_overlays_runs_and_keeps_names_as_text(train, oacfl_cli, tmp_path):
    name = "_<i>$x^$ [red]"
    first, second = train(), train("--channel", "wired")
    folders = first["folder"].rename(tmp_path / name), second["folder"]
    for _ in range(2):  # the second call replaces the first one's page
        result = oacfl_cli("compare", *folders, "--out", tmp_path / "both.html")
        assert result.code == 0
    page = Page(tmp_path / "both.html")
    for text in (result.out, page.text, page.charts["Accuracy, by round"]):
        assert name in text
        assert "run-1" in text
    assert f"{second['accuracy']:.2%}" in result.out
    assert "channel\nmeasured\nwired" in page.text
    assert "i" not in page.tags


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda summary: "{", "is damaged"),
        (lambda summary: json.dumps(summary | {"history": [{}]}), "history.0.round"),
        (lambda summary: json.dumps(summary | {"history": []}), "is damaged"),
        (lambda summary: json.dumps(summary | {"format_version": 9}), "format_version 9"),
    ],
)
def test_compare_refuses_what_it_cannot_read(train, refused, change, message):
    folder = train("--rounds", 1, "--channel", "wired")["folder"]
    assert "is not a comparison" in refused("compare", folder, "--out", folder / "model.pt")
    assert "no finished run" in refused("compare", folder.parent)
    path = folder / "summary.json"
    path.write_text(change(json.loads(path.read_text())))
    assert message in refused("compare", folder)


def test_the_report_says_what_ran_and_sets_it_beside_the_baselines(train):
    attack = ("--attackers", 1, "--attack", "ipm", "--attack-power-db", 1)
    summary = train("--clients", 6, "--sample", 4, "--snr", 15, "--aggregator", "majority", *attack)
    page = Page(summary["folder"] / "report.html")
    assert (
        "An MLP with 4,810 parameters was trained on scikit-learn's digits for 3 rounds by 6 "
        "clients (4 sampled in each round, 1 attacker using ipm at +1 dB), using the aggregator "
        "majority over simulated air with the paper's measured impairments at an SNR of 15 dB, "
        f"and reached {summary['accuracy']:.2%} accuracy."
    ) in page.text
    uploads = sum(record["clients"] for record in summary["history"]) * 4810
    floats = math.ceil(32 * uploads / math.log2(1 + 10**1.5))
    assert f"float32\n{floats:,}\n" in page.text
    assert f"mean only\n{3 * 2405:,}\n0.5\n" in page.text
    assert "%" not in page.charts["Computation error rate, known only in simulation"]


@pytest.mark.parametrize(("aggregator", "wired"), [("median", "median"), ("majority", "mean")])
def test_one_flag_adds_the_wired_curve(train, oacfl_cli, monkeypatch, aggregator, wired):
    drawn = []
    monkeypatch.setattr(charts, "render", lambda draw, *_: drawn.append(draw.args[0]) or b"")
    folder = train("--clients", 3, "--aggregator", aggregator, "--levels", 4)["folder"]
    alone = train("--clients", 3, "--aggregator", wired, "--channel", "wired")
    drawn.clear()
    assert oacfl_cli("run", "--resume", "--out", folder, "--with-wired").code == 0
    curve = [record.accuracy for record in drawn[0][f"wired, {wired}"]]
    assert curve == [record["accuracy"] for record in alone["history"]]


def test_emulated_radios_do_not_pass_for_real_ones(tmp_path):
    path = tmp_path / "testbed.toml"
    path.write_text(virtual_file(2))
    assert classify_air(RadioChannel(path)) == "emulated"
    path.write_text(re.sub(r"ip:127.0.0.1:(\d+)", r"usb:1.\1.5", virtual_file(2)))
    assert classify_air(RadioChannel(path)) == "real"  # the file is read, and nothing is opened
    assert classify_air(object()) == "unknown"


def test_the_report_shows_votes_downlink_warnings_and_who_was_left_out(tmp_path, monkeypatch):
    monkeypatch.setattr(charts, "render", lambda *arguments: b"<svg/>")
    trouble = {"left_out": {"7": "it is too loud"}, "warnings": ["noise <spoilt> it"]}
    sizes = {"vote_uses": 50, "downlink_bytes": 4000, "basis_bytes": 300}
    history = [
        RoundRecord(number, 0.5, 1.0, 9, 1000, 100, 0, **sizes, **(trouble if number != 3 else {}))
        for number in range(1, 5)
    ]
    config = RunConfig(clients=10)
    summary = Summary(config.settings(), history, 100, [], {}, air="simulated")
    write_report(tmp_path, summary, np.empty((0, 1)), config)
    text = Page(tmp_path / "report.html").text
    assert "took 5.0% of this run's airtime" in text
    assert "4,000 bytes to each client in an average round, of which compression adds 300" in text
    assert "left out: client 7, in 3 of 4 rounds" in text
    assert "1 to 2, 4\n7\nit is too loud" in text
    assert "1 to 2, 4\nnoise <spoilt> it" in text
