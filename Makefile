PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
# Two workers fill the cores, and a second BLAS thread in each would only spin.
PYTEST = OPENBLAS_NUM_THREADS=1 $(BIN)/pytest --numprocesses=2 --dist=loadfile

.PHONY: demo test test-ray test-peers lint docs wheels check-wheel bench figures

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

# An sdist, a pure wheel and a manylinux one, in dist/. Both wheels are built from the sdist.
# The kernel links only the C library, so auditwheel has nothing to patch.
wheels: $(VENV)/has-wheels
	rm -rf dist build/wheel
	FEDROBUST_KERNEL=0 $(BIN)/python -m build --outdir dist >/dev/null
	$(BIN)/python -m build --outdir build/wheel >/dev/null
	$(BIN)/auditwheel repair --patcher none --wheel-dir dist build/wheel/*.whl

check-wheel: wheels
	.ci/check-wheel $(BIN) dist/*-any.whl "not built"
	.ci/check-wheel $(BIN) dist/*manylinux*.whl "in use"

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
