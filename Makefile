PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --constraint constraints.txt torch==2.13.0 --editable
PYTEST := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist worksteal
ON_OLDEST := tests/envs tests/games tests/test_draws.py tests/test_released.py tests/cli/test_inspection.py \
	$(addprefix tests/baselines/test_,$(addsuffix .py,reference dsm_solution ev_charging price_formation prosumer))

.PHONY: demo test test-all test-clients test-oldest lint docs leaderboard bench

demo: $(VENV)/.train
	$(BIN)/gridmfg run

test: $(VENV)/.dev
	$(PYTEST) -m "not slow"

# Adds the long statistical and end-to-end checks.
test-all: test
	$(PYTEST) -m slow

# The recipes in docs/recipes, against the real libraries. Ray pins an older Gymnasium.
test-clients: $(VENV)-clients/.done
	NUMBA_CACHE_DIR=$(abspath $(VENV)-clients/kernels) OMP_NUM_THREADS=1 $(VENV)-clients/bin/pytest --noconftest tests/clients

# Environments and scores, on the oldest versions that pyproject.toml allows.
test-oldest: $(VENV)-oldest/.done
	NUMBA_CACHE_DIR=$(abspath $(VENV)-oldest/kernels) $(subst $(BIN),$(VENV)-oldest/bin,$(PYTEST)) -m "not slow" \
		-W ignore::DeprecationWarning $(ON_OLDEST)

docs: $(VENV)/.docs
	$(BIN)/mkdocs build --strict

# Scores every run in results/ again, and publishes the page and the package's summary.
leaderboard: $(VENV)/.dev
	$(BIN)/gridmfg leaderboard results --verify --summary gridmfg/leaderboard/official.jsonl
	$(BIN)/gridmfg leaderboard --official --out docs/leaderboard --overwrite

lint: $(VENV)/.jax
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/.jax
	$(BIN)/python -m benchmarks

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "gridmfg needs Python 3.11 or newer: try make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.train: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) '.[train]'
	@touch $@

$(VENV)/.dev: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) '.[train,cluster,onnx,tensorboard,tune,dev]'
	@# MFGLib pins an OSQP that cvxpy cannot use, and the parts that we compare with need none.
	$(BIN)/python -m pip install --no-deps mfglib==0.3.0
	@touch $@ $(VENV)/.train

$(VENV)/.docs $(VENV)/.jax: $(VENV)/.%: $(VENV)/.dev
	$(INSTALL) '.[$*]'
	@touch $@

$(VENV)-clients/.done: pyproject.toml
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/pip install torch==2.13.0
	$(@D)/bin/pip install --editable '.[clients]'
	@touch $@

$(VENV)-oldest/.done: pyproject.toml
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/pip install torch==2.13.0
	$(@D)/bin/python .ci/oldest.py > $(@D)/oldest.txt
	$(@D)/bin/pip install --constraint $(@D)/oldest.txt --editable '.[train,onnx]' \
		hypothesis pypower pytest pytest-xdist supersuit
	@touch $@
