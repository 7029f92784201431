PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check --no-compile
ASV := PATH="$(CURDIR)/$(BIN):$$PATH" $(BIN)/asv
# A regular expression that picks benchmarks, as in `make bench ONLY=core`.
ONLY ?= .
# Packages are installed without bytecode. If none is kept, each process compiles them all again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo docs test test-package test-slow test-types test-plugin test-arm bench bench-quick reproduce race train

demo: .venv/.with-demo
	$(BIN)/python examples/demo.py $(if $(IMAGE),"$(IMAGE)")

docs: .venv/.with-docs
	$(BIN)/sphinx-build --quiet --fail-on-warning docs output/docs

test: .venv/.with-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(MAKE) --no-print-directory -j 3 --output-sync test-package test-plugin test-types

test-package: .venv/.with-dev
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n 2 --dist worksteal -m 'not slow' --ignore=tests/plugin

test-slow: .venv/.with-dev
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -m slow --ignore=tests/plugin
	$(BIN)/pytest -q -rs -m slow tests/plugin

test-types: .venv/.with-dev
	$(BIN)/mypy

test-plugin: .venv/.with-dev
	$(BIN)/pytest -q -rs -m 'not slow' tests/plugin

test-arm: $(BIN)/python
	tests/arm.sh

bench: .venv/.with-dev .venv/.with-peers
	$(ASV) machine --yes > /dev/null
	$(ASV) run --python=same --show-stderr --bench '$(ONLY)'

bench-quick: .venv/.with-dev .venv/.with-peers
	$(ASV) machine --yes > /dev/null
	FASTDENOISE_QUICK=1 $(ASV) run --python=same --show-stderr --quick --bench '$(ONLY)'

reproduce: .venv/.with-demo .venv/.with-tune
	$(BIN)/python -m benchmarks.reproduce $(if $(IMAGES),--images "$(IMAGES)")

race: .venv/.with-demo .venv/.with-plot .venv/.with-peers
	$(BIN)/python -m benchmarks.race

# As in `make train PICTURES=mine FLAGS="--start stencil-1 --rate 0.002"`.
PICTURES ?= ../shared/data/training
train: .venv/.with-train
	$(BIN)/python -m training "$(PICTURES)" $(FLAGS)

$(BIN)/python:
	$(PYTHON) -m venv .venv

# uv installs these many packages several times faster. pip steps in where it has its own settings.
.venv/.with-dev: pyproject.toml | $(BIN)/python
	$(PIP) uv && UV_SYSTEM_CERTS=1 $(BIN)/python -m uv pip install --quiet --editable ".[dev]" \
		|| $(PIP) --editable ".[dev]"
	touch $@

.venv/.with-%: pyproject.toml | $(BIN)/python
	$(PIP) --editable ".[$*]"
	touch $@
