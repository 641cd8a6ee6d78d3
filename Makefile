PYTHON ?= python3
VENV ?= .venv-test
KERNELS := frailtyzoo/_jit.py $(wildcard frailtyzoo/bases/*.py frailtyzoo/likelihoods/*.py)
PYTEST := OPENBLAS_NUM_THREADS=1 $(VENV)/bin/python -m pytest -q -n 2 --dist loadfile

.PHONY: demo test slow examples lint notebooks

demo: .venv-demo/ready
	.venv-demo/bin/python examples/retinopathy.py demo-output

test: $(VENV)/kernels
	$(PYTEST) -m "not examples and not slow"

slow: $(VENV)/kernels
	$(PYTEST) --dist load -m slow

examples: $(VENV)/kernels
	$(PYTEST) --dist load -m examples

lint: $(VENV)/ready
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy
	$(VENV)/bin/lint-imports

notebooks: $(VENV)/kernels
	PATH="$(abspath $(VENV))/bin:$$PATH" jupyter execute --inplace notebooks/*.ipynb

.venv-demo/ready: pyproject.toml
	$(PYTHON) -m venv .venv-demo
	.venv-demo/bin/python -m pip install --quiet --editable .
	touch $@

$(VENV)/ready: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(VENV)/bin/python -m pip install --quiet --editable ".[dev]"
	touch $@

# numba does not see that a kernel is stale when one that it calls, in another file, has changed.
$(VENV)/kernels: $(VENV)/ready $(KERNELS)
	find frailtyzoo -name '*.nb[ic]' -delete
	touch $@
