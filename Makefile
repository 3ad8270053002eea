PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
FIGURES ?= build
ARGS ?=
# Outside data for `make quality`: USGS_1995_Library.mat, riboflavin.npz and set11.npz. All are optional.
MINERALS ?=
RIBOFLAVIN ?=
SET11 ?=

.PHONY: demo test test-all test-floors test-newest test-generic lint docs bench quality paper

demo: $(VENV)/.demo
	$(BIN)/ampx demo

test: $(VENV)/.dev
	$(BIN)/pytest -n 2 --dist worksteal -m "not slow" $(ARGS)

# A file stays with one worker, so that its tests share what JAX has compiled.
test-all: $(VENV)/.dev
	$(BIN)/pytest -n 2 --dist loadfile $(ARGS)

test-floors test-newest: test-%: $(VENV)/.dev
	bash .ci/versions $* $(BIN)/python $(ARGS)

# The kernel's tests, compiled for a CPU without AVX or FMA.
test-generic: $(VENV)/.dev
	NUMBA_CPU_NAME=generic $(BIN)/pytest -k kernel

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy

docs: $(VENV)/.docs
	$(BIN)/mkdocs build --strict

bench: $(VENV)/.bench | $(FIGURES)
	$(BIN)/python benchmarks/resources.py
	$(BIN)/python benchmarks/reading.py
	$(BIN)/python benchmarks/device.py $(if $(A100),--a100 "$(A100)")
	$(BIN)/python benchmarks/speed.py --plot $(FIGURES)/speed.png

quality: $(VENV)/.bench | $(FIGURES)
	$(BIN)/python benchmarks/lost.py --plot $(FIGURES)/lost.png
	$(BIN)/python benchmarks/quality.py
	$(BIN)/python benchmarks/posterior.py
	$(BIN)/python benchmarks/channels.py
	$(BIN)/python benchmarks/operators.py
	$(BIN)/python benchmarks/imaging.py $(if $(SET11),--set11 "$(SET11)")
	$(BIN)/python benchmarks/regression.py $(if $(RIBOFLAVIN),--riboflavin "$(RIBOFLAVIN)")
	$(BIN)/python benchmarks/correlated.py $(if $(MINERALS),--minerals "$(MINERALS)")

paper: $(VENV)/.demo $(VENV)/.sklearn | $(FIGURES)
	$(BIN)/python examples/paper/table1.py
	$(BIN)/python examples/paper/sweep.py --output $(FIGURES)/paper-sweep.png
	$(BIN)/python examples/paper/digits.py --output $(FIGURES)/paper-digits.png

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# One stamp for each extra that is installed. Python asks pip's editable install last, so a script
# beside a clone named ampx would take that folder for an empty package. The .pth file prevents it.
$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	pwd > "$$($(BIN)/python -c 'import site; print(site.getsitepackages()[0])')/ampx-clone.pth"
	touch $@

$(FIGURES):
	mkdir -p $@
