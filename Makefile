PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# What pip is given for torch. For another version or build: make demo TORCH="torch --index-url URL"
TORCH ?= torch==2.13.0
INSTALL := $(BIN)/python -m pip install --constraint constraints.txt --editable
PYTEST := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist worksteal

.PHONY: demo test test-all test-clients test-oldest lint docs leaderboard crowds bench

demo: $(VENV)/.train
	$(BIN)/gridmfg run

test: $(VENV)/.dev
	$(PYTEST) -m "not slow and not medium"

# Adds the long statistical and end-to-end checks.
test-all: test
	$(PYTEST) -m "slow or medium"

# jax_env, and the recipes in docs/recipes against the real libraries. Ray pins an older Gymnasium.
# They compile much and run little, so XLA's optimisations are left to test-oldest.
test-clients: $(VENV)-clients/.done
	JAX_DISABLE_MOST_OPTIMIZATIONS=1 $(subst $(BIN),$(VENV)-clients/bin,$(PYTEST)) --noconftest tests/clients

# All but the slow tests, and each task in JAX, on the oldest versions that pyproject.toml allows.
test-oldest: $(VENV)-oldest/.done
	NUMBA_CACHE_DIR=$(abspath $(VENV)-oldest/kernels) $(subst $(BIN),$(VENV)-oldest/bin,$(PYTEST)) -m "not slow" \
		-W ignore::DeprecationWarning
	NUMBA_CACHE_DIR=$(abspath $(VENV)-oldest/kernels) $(subst $(BIN),$(VENV)-oldest/bin,$(PYTEST)) --noconftest \
		tests/clients/test_jax_env.py -k "v0-False or with_done" -W ignore::DeprecationWarning

docs: $(VENV)/.docs
	$(BIN)/mkdocs build --strict

# Scores every run in results/ again, and publishes the page and the package's summary.
leaderboard: $(VENV)/.dev
	$(BIN)/gridmfg leaderboard results --summary gridmfg/leaderboard/official.jsonl
	$(BIN)/gridmfg leaderboard --official --out docs/leaderboard --overwrite

# Solves each task that has a file in gridmfg/baselines/shipped, and writes that file again.
crowds: $(VENV)/.dev
	$(BIN)/python -m gridmfg.baselines.shipped

lint: $(VENV)/.jax
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/.jax
	$(BIN)/python -m benchmarks

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "gridmfg needs Python 3.11 or newer: try make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

# Torch comes first and by itself, so that no other package chooses its build.
$(VENV)/.train: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install $(TORCH)
	$(INSTALL) '.[train,onnx,tune]'
	@touch $@

$(VENV)/.dev: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install $(TORCH)
	$(INSTALL) '.[train,cluster,onnx,tensorboard,tune,dev]'
	@# MFGLib pins an OSQP that cvxpy cannot use, and the parts that we compare with need none.
	$(BIN)/python -m pip install --no-deps mfglib==0.3.0
	$(BIN)/python -m pip install --constraint constraints.txt supersuit || \
		echo "SuperSuit needs a C compiler here, so its tests will be skipped."
	@touch $@ $(VENV)/.train

$(VENV)/.docs $(VENV)/.jax: $(VENV)/.%: $(VENV)/.dev
	$(INSTALL) '.[$*]'
	@touch $@

# These two import little of what they install, so compiling it all would take longer than it saves.
$(VENV)-clients/.done: pyproject.toml
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/pip install --no-compile $(TORCH)
	$(@D)/bin/pip install --no-compile --editable '.[clients]'
	@touch $@

$(VENV)-oldest/.done: pyproject.toml
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/pip install --no-compile $(TORCH)
	$(@D)/bin/python .ci/oldest.py > $(@D)/oldest.txt
	$(@D)/bin/pip install --no-compile --constraint $(@D)/oldest.txt supersuit \
		--editable '.[train,cluster,onnx,tensorboard,tune,jax,dev]'
	$(@D)/bin/pip install --no-deps mfglib==0.3.0
	@touch $@
