"""The cocotb benches of fpga/tb, under Icarus Verilog."""

import os

import pytest

from fpga.tb.simulator import simulate


@pytest.mark.parametrize("seed", range(int(os.environ.get("FPGA_SEEDS", "4"))))
def test_core_equals_model_in_random_scenario(seed, tmp_path):
    simulate("tb_radio", "core_bench", tmp_path, case="random_scenario", seed=seed)


@pytest.mark.parametrize(
    "case",
    [
        "bypass_and_registers",
        "trigger_during_countdown_then_reset",
        "detector_boundaries",
        "full_scale",
        "overflow",
    ],
)
def test_core(case, tmp_path):
    simulate("tb_radio", "core_bench", tmp_path, case=case)


def test_exchange_between_three_cores(tmp_path):
    simulate("tb_testbed", "exchange_bench", tmp_path)


@pytest.mark.parametrize("module", ["sync", "crossing", "reset"])
def test_unrelated_clocks(module, tmp_path):
    simulate(f"oac_{module}", "clocks_bench", tmp_path, case=module)


@pytest.mark.parametrize("module", ["correlator", "square", "peak", "cordic", "rotator"])
def test_arithmetic(module, tmp_path):
    simulate(f"oac_{module}", "arithmetic_bench", tmp_path, case=module)


def test_capture_buffer(tmp_path):
    simulate("oac_capture", "capture_bench", tmp_path, parameters={"ADDRESS_WIDTH": 4})
