# Each target sets up its own virtual environment, from a bare Python with pip.
PYTHON ?= python3
DEMO_VENV ?= .venv-demo
TEST_VENV ?= .venv-test
GPU_VENV ?= .venv-gpu
TESTS ?= -n auto --maxprocesses 4 -m "not slow"

BUILD_INPUTS := pyproject.toml setup.py $(wildcard src/perpax/_native/*/*.cc src/perpax/_native/*/*.h)

.PHONY: demo test lint docs gpu-check arm-check

demo: $(DEMO_VENV)/ready
	@echo "Sweeping two parameters of an interior-point method over 1,000 matrices."
	$(DEMO_VENV)/bin/perpax sweep --method KernelWeighted

test: $(TEST_VENV)/ready
	$(TEST_VENV)/bin/python -m pytest $(TESTS)

lint: $(TEST_VENV)/ready
	$(TEST_VENV)/bin/ruff check .
	$(TEST_VENV)/bin/ruff format --check .
	$(TEST_VENV)/bin/mypy

docs: $(TEST_VENV)/ready
	NO_MKDOCS_2_WARNING=1 $(TEST_VENV)/bin/mkdocs build --strict

# Needs Python 3.12 or later and 6 GB of disk, but no GPU.
gpu-check: $(GPU_VENV)/cuda
	PYTHONPATH=src $(GPU_VENV)/bin/python -m experiments.gpu_check

# Needs Debian's cross-compiler and qemu; the script says how to get them.
arm-check:
	experiments/arm_check.sh -q tests/native tests/interpreter/test_interpreter.py tests/linalg/test_sparse.py \
		-k "test_kernel or first_stage_agrees or operations or awkward"

$(GPU_VENV)/cuda:
	$(PYTHON) -m venv $(GPU_VENV)
	$(GPU_VENV)/bin/python -m pip install --quiet --no-compile "jax[cuda12]>=0.12" array-api-compat qpax tqdm
	touch $@

$(DEMO_VENV)/ready: EXTRA = plots
$(TEST_VENV)/ready: EXTRA = dev
%/ready: $(BUILD_INPUTS)
	@echo "Installing perpax and its extra '$(EXTRA)' into $*. This downloads JAX and compiles"
	@echo "the C++ code, which takes two or three minutes. It is done only once."
	$(PYTHON) -m venv $*
	$*/bin/python -m pip install --quiet --no-compile --editable ".[$(EXTRA)]"
	touch $@
