PYTHON ?= python3
VENV ?= .venv-test
PYTEST := OPENBLAS_NUM_THREADS=1 $(VENV)/bin/python -m pytest -q -n 2 --dist loadfile

.PHONY: demo picture test slow examples docs wheel lint notebooks

demo: .venv-demo/ready
	.venv-demo/bin/python examples/retinopathy.py demo-output

picture: demo
	cp demo-output/retinopathy.png docs/images/

test: $(VENV)/ready
	$(PYTEST) -m "not examples and not slow and not wheel"

slow: $(VENV)/ready
	$(PYTEST) --dist load -m slow

examples: $(VENV)/ready
	$(PYTEST) --dist load -m examples

docs: $(VENV)/docs-ready
	PATH="$(abspath $(VENV))/bin:$$PATH" OPENBLAS_NUM_THREADS=1 sphinx-build -W -E -q -j 2 -c docs . site

wheel: $(VENV)/ready
	$(PYTEST) -m wheel

lint: $(VENV)/ready
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy
	$(VENV)/bin/lint-imports

notebooks: $(VENV)/ready
	PATH="$(abspath $(VENV))/bin:$$PATH" jupyter execute --inplace notebooks/*.ipynb

.venv-demo/ready: pyproject.toml
	$(PYTHON) -m venv .venv-demo
	.venv-demo/bin/python -m pip install --quiet --editable .
	touch $@

$(VENV)/ready: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(VENV)/bin/python -m pip install --quiet --editable ".[dev]"
	touch $@

$(VENV)/docs-ready: $(VENV)/ready
	$(VENV)/bin/python -m pip install --quiet --editable ".[docs]"
	touch $@
