"""The page, in headless Chromium."""

import json
import re
import shlex
import signal
import subprocess
import sys
from contextlib import contextmanager

import numpy as np
import pytest
from oacfl_radio.console.access import Access
from oacfl_radio.service import VirtualServices, read_testbed
from oacfl_radio.service.virtual import free_ports, virtual_file
from playwright.sync_api import expect

# Anything that scrolls sideways, is cut off, or has type under 11 pixels.
ILLEGIBLE = """() => [document.documentElement, ...document.querySelectorAll("body *")]
  .filter((e) => e.checkVisibility() && e.textContent.trim())
  .filter((e) => e.clientWidth && e.scrollWidth > e.clientWidth + 1
    || parseFloat(getComputedStyle(e).fontSize) < 11)
  .map((e) => e.outerHTML.slice(0, 80))"""
# For each plot, the share of its pixels that have a colour, which axes and messages have not.
COLOURED = """() => [...document.querySelectorAll("canvas")].map((canvas) => {
  const copy = new OffscreenCanvas(canvas.width, canvas.height).getContext("2d");
  copy.drawImage(canvas, 0, 0);
  const { data } = copy.getImageData(0, 0, canvas.width, canvas.height);
  let count = 0;
  for (let n = 0; n < data.length; n += 4) count += data[n + 3] > 128 && data[n + 2] - data[n] > 90;
  return [canvas.id, count];
})"""


def button(page, name):
    return page.get_by_role("button", name=name, exact=True)


def press(page, name, outcome):
    button(page, name).click()
    expect(page.locator("#task-state")).to_have_text(outcome)


def states(page):
    return page.locator("#node-rows .state")


@contextmanager
def console_command(folder, *arguments):
    command = [sys.executable, "-m", "oacfl", "testbed", "console", "--port", "0", *arguments]
    with subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield next(line for line in process.stdout if "listening on" in line).split()[-1]
        finally:
            process.send_signal(signal.SIGTERM)
            assert process.wait(60) == 0


def test_an_operator_calibrates_aggregates_and_loses_a_node(visit, tmp_path):
    text = virtual_file(3, free_ports(8)).replace("node-1", "<b>x</b>")
    (tmp_path / "testbed.toml").write_text(text)
    with console_command(tmp_path, "--virtual", "--testbed", "testbed.toml") as url:
        page = visit(url)
        expect(states(page)).to_have_text(["Not sounded"] * 3)
        expect(page.locator("#node-rows .name")).to_have_text(["node-0", "<b>x</b>", "node-2"])

        press(page, "Calibrate", "Calibration done")
        expect(page.locator("#task-detail")).to_contain_text("3 of 3 nodes heard")
        expect(page.locator("#iq .age")).to_contain_text("Sounding")
        press(page, "Aggregate once", "Aggregation done")
        expect(states(page)).to_have_text(["In sync"] * 3)
        seen = set()
        for parameter in (1, 2, 3, 48):
            page.get_by_label("Parameter").fill(str(parameter))
            values = [int(text) for text in page.locator("#values dd").all_inner_texts()]
            shown = page.locator("#functions .air").all_inner_texts()
            assert len(values) == 3
            assert shown == [str(sum(values)), str(max(values)), ["no", "yes"][sum(values) > 10.5]]
            counts = ", ".join(map(str, np.bincount(values, minlength=8)))
            assert page.locator("#histogram-plot").get_attribute("aria-label").endswith(counts)
            seen.add(tuple(values))
        assert len(seen) > 1

        button(page, "Stop <b>x</b>").click()
        expect(states(page)).to_have_text(["In sync", "Lost", "In sync"])
        expect(page.locator("#problems")).to_contain_text("<b>x</b>: the service of <b>x</b>")
        expect(page.locator("#event-list")).to_contain_text("<b>x</b> is lost")
        expect(page).to_have_title("(1 down) oacfl console")
        button(page, "1 <b>x</b>").click()
        expect(page.locator("#node-detail")).to_contain_text("<b>x</b> on ")
        assert page.locator("b").count() == 0

        for width in (1280, 1920):
            page.set_viewport_size({"width": width, "height": 1080})
            page.screenshot(path=tmp_path / f"console-{width}.png", full_page=True)
            assert page.evaluate(ILLEGIBLE) == []
            assert [name for name, pixels in page.evaluate(COLOURED) if pixels < 10] == []

        button(page, "Start <b>x</b>").click()
        expect(states(page).nth(1)).to_have_text("Not sounded")
        expect(page.locator("#problems")).to_be_empty()
        page.close()


def test_measure_fit_and_train(console, visit, oacfl_cli, tmp_path):
    page = visit(console.url)
    page.get_by_label("Trials", exact=True).fill("24")
    press(page, "Run campaign", "Campaign done")
    expect(page.locator("#total-trials")).to_have_text("24")
    for name in ("↓ Gains as CSV", "↓ Fitted model"):
        with page.expect_download() as download:
            button(page, name).click()
        download.value.save_as(tmp_path / download.value.suggested_filename)
    page.close()

    assert oacfl_cli("fit", "gains.csv", "--out", "again.json").code == 0
    model, again = (
        json.loads((tmp_path / n).read_text()) for n in ("impairment.json", "again.json")
    )
    for name in ("weights", "log_means", "log_deviations", "phase_scale"):
        assert model[name] == pytest.approx(again[name])
    run = oacfl_cli("run", "--impairment", "impairment.json", "--rounds", 3, "--out", "room")
    assert run.code == 0, run.err
    # Guessing gives 10 %.
    assert json.loads((tmp_path / "room/summary.json").read_text())["accuracy"] > 0.5


def test_a_round_is_shown_and_locks_the_buttons(console, visit, flower_round):
    page = visit(console.url)
    expect(page.locator("#gains")).to_contain_text("ξ is the complex factor")
    command = shlex.split(page.locator("#round-command").inner_text())
    assert command[:5] == ["oacfl", "run", "--channel", "radio", "--testbed"]
    assert command[6:] == ["--clients", str(len(read_testbed(command[5]).nodes))]
    with flower_round() as symbols:
        expect(page.locator("#round-state")).to_have_text("Round 7 on the air")
        expect(page.locator("#decoded .age")).to_contain_text("round 7")
        bar = page.locator("#round-progress")
        expect(bar).not_to_have_js_property("position", 0)  # it may come after the decoded burst
        assert 0 < bar.evaluate("bar => bar.position") < 1
        for name in ("Calibrate", "Aggregate once", "Run campaign", "Stop node-0"):
            expect(button(page, name)).to_be_disabled()
        expect(page.locator("#functions .air").first).to_have_text(str(symbols[:, 0].sum()))
        expect(page.locator("#values")).to_be_empty()
    expect(page.locator("#round-state")).to_have_text("Round 7 received")
    expect(page.locator("#round-detail")).to_contain_text(
        re.compile(r"[1-9]\.\d s of radio time|0\.[1-9] s of")
    )
    expect(button(page, "Calibrate")).to_be_enabled()


def test_the_keyboard_is_enough(console, visit):
    page = visit(console.url, refusals=True)
    expect(button(page, "Sound")).to_be_enabled()
    for key in ("Tab", "Tab", "Enter"):
        page.keyboard.press(key)
    expect(page.locator("#task-state")).to_have_text("Sounding done")
    expect(button(page, "Sound")).to_be_focused()

    page.get_by_label("Use node-1").press("Space")
    page.get_by_label("Digits").fill("2")
    page.get_by_label("Levels").fill("7")
    button(page, "Aggregate once").press("Enter")
    expect(page.locator("#notice")).to_contain_text("Levels must be a multiple of digits")
    page.get_by_label("Levels").fill("4")
    button(page, "Aggregate once").press("Enter")
    expect(page.locator("#values dt")).to_have_text(["0", "2"])
    expect(page.locator("#notice")).to_be_hidden()

    plot = page.locator("#received-plot")

    def view(key):
        plot.press(key)
        return [
            int(n.replace(",", ""))
            for n in re.findall(r"\d[\d,]*", plot.get_attribute("aria-label"))
        ]

    first, last, length = view("0")
    assert (first, last) == (0, length)
    assert view("+")[:2] == pytest.approx([length / 4, 3 * length / 4], abs=1)
    assert view("ArrowRight")[:2] == pytest.approx([3 * length / 8, 7 * length / 8], abs=1)


def test_the_page_asks_for_the_token_and_outlives_its_services(visit, serve, virtual, tmp_path):
    (tmp_path / "token").write_text("a-token-for-this-test\n")
    access = Access.of("127.0.0.1", free_ports(1)[0], tmp_path / "token")
    with serve(virtual.testbed, access) as console:
        page = visit(console.url, refusals=True)
        page.get_by_label("Token").fill("not thé token ✓")
        button(page, "Open").click()
        expect(page.locator("#login-error")).to_contain_text("not this console's token")
        expect(page.locator("#page")).to_be_hidden()
        page.get_by_label("Token").fill("a-token-for-this-test")
        page.keyboard.press("Enter")
        press(page, "Aggregate once", "Aggregation done")
        expect(button(page, "Stop node-0")).to_be_hidden()

        virtual.stop(None)
        expect(page.locator("#alarm")).to_contain_text("The fusion service at 127.0.0.1")
        expect(page.locator("#decoded .age")).to_contain_text("not live")
        expect(states(page)).to_have_text(["Was in sync"] * 3)
        expect(button(page, "Sound")).to_be_disabled()
        virtual.start(None)
        expect(page.locator("#alarm")).to_be_hidden()
    expect(page.locator("#alarm")).to_contain_text("The console has not answered since")
    expect(states(page)).to_have_text(["Unknown"] * 3)
    with serve(virtual.testbed, access):
        expect(page.locator("#connection")).to_have_text("Live")
        expect(page.locator("#total-trials")).to_have_text("0")
        press(page, "Sound", "Sounding done")


@pytest.fixture
def stock_console(serve, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with VirtualServices(3, seed=4, firmware="stock") as services, serve(services) as client:
        yield client


def test_the_page_shows_energies_for_stock_firmware(stock_console, visit):
    page = visit(stock_console.url)
    expect(page.locator("body")).to_contain_text("stock v0.39")
    stock_console.run("calibrate")
    burst = stock_console.run("aggregate", levels=4)["burst"]
    assert burst["decoded"]["sum"] == burst["truth"]["sum"]
    energies = np.array(burst["received"])[..., 0]
    assert energies == pytest.approx(np.array(burst["histograms"]), abs=0.4)
    expect(states(page)).to_have_text(["In sync"] * 3)
    expect(page.locator("#task-state")).to_have_text("Aggregation done")
    expect(page.get_by_text("only its size")).to_be_visible()
    expect(page.get_by_label("Precoders")).to_be_hidden()
    assert page.evaluate(ILLEGIBLE) == []
