# The default Python is the one that `make setup` makes in the repository's root.
VENV_PYTHON := ../.venv/bin/python
PYTHON ?= $(VENV_PYTHON)
SETUP := $(if $(filter $(VENV_PYTHON),$(PYTHON)),setup)
RUN := PYTHONPATH=..:../radio $(PYTHON)

.PHONY: test lint resources crossings timing benchmark generate setup clean

test: $(SETUP)
	$(RUN) -m pytest ../tests/fpga $(ARGS)

lint: $(SETUP)
	$(RUN) tools/lint.py

resources: $(SETUP)
	$(RUN) tools/resources.py

crossings: $(SETUP)
	$(RUN) tools/crossings.py

timing: $(SETUP)
	$(RUN) tools/timing.py $(ARGS)

benchmark: $(SETUP)
	$(RUN) ../tests/benchmarks/fpga_core.py

generate: $(SETUP)
	$(RUN) tools/generate.py

setup:
	$(MAKE) --no-print-directory -C .. setup

clean:
	rm -rf build
