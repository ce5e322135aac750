PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test test-peers lint bench

demo: $(VENV)/has-package
	$(BIN)/fedrobust demo

test: $(VENV)/has-test
	$(BIN)/pytest

test-peers: $(VENV)/has-test $(VENV)/has-peers
	$(BIN)/pytest tests/peers

lint: $(VENV)/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/has-peers
	$(BIN)/python -m simulations.accuracy
	$(BIN)/python -m simulations.speed

$(VENV)/has-package: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable .
	touch $@

# ByzFL's dependencies include torchvision, which its aggregators and attacks do not use.
$(VENV)/has-peers: $(VENV)/has-benchmark
	$(BIN)/pip install --quiet --no-deps byzfl==0.0.11
	touch $@

.PRECIOUS: $(VENV)/has-%
$(VENV)/has-%: $(VENV)/has-package
	$(BIN)/pip install --quiet --editable '.[$*]'
	touch $@
