PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/.installed

.PHONY: setup packages run test test-oldest-flower lint docs tutorial synthesis bench

setup: $(INSTALLED)

$(INSTALLED): pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "oacfl needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --disable-pip-version-check --constraint constraints.txt --editable '.[dev]'
	touch $@

run: setup
	$(BIN)/oacfl run $(ARGS)

packages:
	@PYTHON=$(PYTHON) tests/system-packages.sh

test: setup packages
	$(BIN)/pytest --numprocesses 2 --dist worksteal $(ARGS)

# The oldest Flower that pyproject.toml accepts, ahead of the pinned one on the path.
OLDEST_FLOWER := 1.31.0
OLDEST := .venv/flwr-$(OLDEST_FLOWER)

$(OLDEST): | $(INSTALLED)
	$(BIN)/pip install --quiet --disable-pip-version-check --no-deps --target $@ flwr==$(OLDEST_FLOWER)

test-oldest-flower: setup $(OLDEST)
	PYTHONPATH=$(CURDIR)/$(OLDEST) $(BIN)/python -c 'import flwr; assert flwr.__version__ == "$(OLDEST_FLOWER)"'
	PYTHONPATH=$(CURDIR)/$(OLDEST) $(BIN)/pytest -p no:cacheprovider tests/flower $(ARGS)

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: setup
	rm -rf build/site
	$(BIN)/sphinx-build --quiet --fail-on-warning docs build/site

tutorial: setup
	$(BIN)/python docs/tutorial/execute.py

synthesis: setup
	$(MAKE) --no-print-directory -C fpga resources
	$(MAKE) --no-print-directory -C fpga crossings
	$(MAKE) --no-print-directory -C fpga timing

bench: setup
	$(BIN)/python tests/benchmarks/speed.py $(ARGS)
