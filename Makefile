PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
LOWEST ?= .venv-lowest

# Where we lean on other libraries the most. On Python 3.11, this is the one run that has anndata.
LOWEST_TESTS = tests/readers tests/storage tests/runners tests/kernels/test_cache.py \
	tests/data/test_ids.py tests/invariance/test_id_types.py \
	tests/data/test_ingestion.py tests/released/test_stores.py \
	tests/cli/test_commands.py tests/analysis/test_export.py tests/test_plot.py \
	$(shell grep -rl --include='test_*.py' 'importorskip("anndata")' tests)
LOWEST_CLUSTER_TESTS = persisted or lazy_graph or pauses or cannot_move or inside_tasks or two_fits

.PHONY: demo test test-lowest test-slow test-faults lint bench bench-scale

demo: $(VENV)/.installed
	$(BIN)/factorcd demo

test: $(VENV)/.dev
	$(BIN)/pytest -n 2 --dist loadfile

test-lowest: $(LOWEST)/.installed
	$(LOWEST)/bin/pytest -n 2 --dist loadfile $(LOWEST_TESTS)
	$(LOWEST)/bin/pytest -m slow tests/runners/test_collections.py -k "$(LOWEST_CLUSTER_TESTS)"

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

# The lowest versions have wheels for the lowest Python, so PYTHON should be 3.11 here.
$(LOWEST)/.installed: pyproject.toml tests/lowest.py
	$(PYTHON) -m venv --clear $(LOWEST)
	$(LOWEST)/bin/python tests/lowest.py > $(LOWEST)/lowest.txt
	$(LOWEST)/bin/pip install --quiet --requirement $(LOWEST)/lowest.txt --editable . polars pytest pytest-xdist
	touch $@

$(VENV)/.dev $(VENV)/.cluster $(VENV)/.bench $(VENV)/.bench-scale: $(VENV)/.%: $(VENV)/.installed
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@
