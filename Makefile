# Everything runs in a virtual environment that make creates. It needs Python 3.11 or later.
PYTHON ?= python3
VENV ?= .venv
OUT ?= out
PREFIX ?= $(HOME)/.local
BIN = $(VENV)/bin
REPRODUCTIONS = $(filter-out __init__ harness,$(basename $(notdir $(wildcard benchmarks/reproduce/*.py))))

.PHONY: demo test lint docs install uninstall bench bench-speed reproduce clean

demo: $(VENV)/has-base  ## Register the sample pair and score it
	$(BIN)/reg run sample_data/fixed.nii.gz sample_data/moving.nii.gz -o $(OUT)/demo
	$(BIN)/reg eval $(OUT)/demo --fixed-labels sample_data/fixed_labels.nii.gz \
		--moving-labels sample_data/moving_labels.nii.gz --report

test: $(VENV)/has-test
	$(BIN)/python -m pytest -n auto --maxprocesses 4 --dist loadfile

lint: $(VENV)/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/has-figures  ## CASES=DIR for real cases; PEERS_PYTHON=FILE if the peers live elsewhere
	$(BIN)/python -m benchmarks.compare $(OUT)/bench $(if $(CASES),--cases "$(CASES)") \
		$(if $(PEERS_PYTHON),--python "$(PEERS_PYTHON)")

bench-speed: $(VENV)/has-base  ## CASE=DIR holds fixed.nii.gz and moving.nii.gz
	$(BIN)/python -m benchmarks.kernels
	$(BIN)/python -m benchmarks.scaling "$(or $(CASE),sample_data)"/fixed.nii.gz "$(or $(CASE),sample_data)"/moving.nii.gz

reproduce: $(VENV)/has-figures  ## The sources' experiments; INPUTS=DIR adds those on real scans
	@missed=; for name in $(REPRODUCTIONS); do \
		$(BIN)/python -m benchmarks.reproduce.$$name $(OUT)/reproduce/$$name $(if $(INPUTS),--inputs "$(INPUTS)") \
			|| missed="$$missed $$name"; \
	done; test -z "$$missed" || { echo "Targets missed in:$$missed" >&2; exit 1; }

clean:
	rm -rf $(VENV) build dist regcli.egg-info

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
