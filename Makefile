PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-slow test-faults lint bench bench-scale

demo: $(VENV)/.installed
	$(BIN)/factorcd demo

test: $(VENV)/.dev
	$(BIN)/pytest -n 2 --dist loadfile

test-slow: $(VENV)/.dev
	command -v chromium >/dev/null || (apt-get update -qq && apt-get install -qq --yes chromium)
	$(BIN)/pytest -m slow

test-faults: $(VENV)/.dev $(VENV)/.cluster $(VENV)/seaweedfs/bin/weed
	command -v ip >/dev/null || (apt-get update -qq && apt-get install -qq --yes iproute2)
	PATH="$(abspath $(VENV))/seaweedfs/bin:$$PATH" $(BIN)/pytest -m faults

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/.bench
	env -u OPENBLAS_CORETYPE -u OPENBLAS_L2_SIZE $(BIN)/python -m benchmarks $(ONLY)

bench-scale: $(VENV)/.bench-scale $(VENV)/seaweedfs/bin/weed
	command -v ip >/dev/null || (apt-get update -qq && apt-get install -qq --yes iproute2)
	PATH="$(abspath $(VENV))/seaweedfs/bin:$$PATH" $(BIN)/python -m benchmarks.scale $(ONLY)

$(VENV)/seaweedfs/bin/weed: | $(VENV)/.installed
	micromamba create --yes --quiet --prefix $(abspath $(VENV))/seaweedfs --channel conda-forge seaweedfs

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.dev $(VENV)/.cluster $(VENV)/.bench $(VENV)/.bench-scale: $(VENV)/.%: $(VENV)/.installed
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@
