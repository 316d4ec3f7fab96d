# Each target sets up its own virtual environment, from a bare Python with pip.
PYTHON ?= python3
DEMO_VENV ?= .venv-demo
TEST_VENV ?= .venv-test
TESTS ?= -n auto --maxprocesses 4 -m "not slow"

BUILD_INPUTS := pyproject.toml setup.py $(wildcard src/perpax/_native/*.cc src/perpax/_native/*.h)

.PHONY: demo test lint docs

demo: $(DEMO_VENV)/ready
	$(DEMO_VENV)/bin/perpax sweep --method KernelWeighted

test: $(TEST_VENV)/ready
	$(TEST_VENV)/bin/python -m pytest $(TESTS)

lint: $(TEST_VENV)/ready
	$(TEST_VENV)/bin/ruff check .
	$(TEST_VENV)/bin/ruff format --check .
	$(TEST_VENV)/bin/mypy

docs: $(TEST_VENV)/ready
	NO_MKDOCS_2_WARNING=1 $(TEST_VENV)/bin/mkdocs build --strict

$(DEMO_VENV)/ready: EXTRA = plots
$(TEST_VENV)/ready: EXTRA = dev
%/ready: $(BUILD_INPUTS)
	$(PYTHON) -m venv $*
	$*/bin/python -m pip install --quiet --no-compile --editable ".[$(EXTRA)]"
	touch $@
