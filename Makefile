PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
# Two workers fill the cores, and a second BLAS thread in each would only spin.
PYTEST = OPENBLAS_NUM_THREADS=1 $(BIN)/pytest --numprocesses=2 --dist=loadfile

.PHONY: demo test test-ray test-peers lint docs check-wheel bench figures

demo: $(VENV)/has-package
	$(BIN)/fedrobust demo

test: $(VENV)/has-test
	$(PYTEST) -m "not ray"

test-ray: $(VENV)/has-test
	$(PYTEST) -m ray

test-peers: $(VENV)/has-test $(VENV)/has-peers
	$(PYTEST) tests/peers

lint: $(VENV)/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/has-docs
	$(BIN)/mkdocs build

# The wheel is built from the sdist, so this checks both.
check-wheel: $(VENV)/has-docs
	set -e; bin="$$(cd $(BIN) && pwd)"; away="$$(mktemp -d)"; trap 'rm -rf "$$away"' EXIT; \
	"$$bin/python" -m build --outdir "$$away" >/dev/null; cd "$$away"; \
	"$$bin/pip" install --quiet --no-deps --target site *.whl; test -f site/fedrobust/py.typed; \
	export PYTHONPATH="$$away/site"; \
	"$$bin/python" -c 'import fedrobust; print(fedrobust.__file__)' | grep -F "$$away/site"; \
	"$$bin/python" site/bin/fedrobust demo; "$$bin/python" site/bin/fedrobust report fedrobust-demo

figures: $(VENV)/has-package
	PYTHONPATH=tests $(BIN)/python docs/tools/figures.py

bench: $(VENV)/has-peers
	$(BIN)/python -m simulations.benchmarks.speed

$(VENV)/has-package: pyproject.toml $(wildcard fedrobust/geometry/*.[ch])
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable .
	touch $@

# These peers ask for torchvision, old NumPy and much else. Their aggregators need none of it.
$(VENV)/has-peers: $(VENV)/has-benchmark
	$(BIN)/pip install --quiet --no-deps byzfl==0.0.11 byzpy==0.1.4 fedml==0.9.6
	touch $@

.PRECIOUS: $(VENV)/has-%
$(VENV)/has-%: $(VENV)/has-package
	$(BIN)/pip install --quiet --editable '.[$*]'
	touch $@
