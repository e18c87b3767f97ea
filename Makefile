PYTHON ?= python3
BIN := .venv/bin
NATIVE := $(shell find cpp_ext/cpu cpp_ext/cuda -type f)
WARNINGS := -Wall -Wextra -Werror -Wno-psabi
# The tests start hundreds of interpreters, which must not each compile the source again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: install demo test test-slow faults lint format sanitize gpu-tools wheels install-check arm arm-tools arm-test arm-estimate

install: .venv/installed

.venv/installed: pyproject.toml setup.py constraints.txt $(NATIVE)
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $@

demo: install
	$(BIN)/swath demo -o demo

test: install
	$(BIN)/pytest --numprocesses 2 --dist loadfile -m 'not slow'

test-slow: install
	$(BIN)/pytest --numprocesses 2 --dist loadfile -m slow

# `make test` as on an x86 CPU without AVX-512, whose arithmetic rounds differently.
.PHONY: test-avx2
test-avx2: install
	.ci/avx2-only $(MAKE) test

faults: install
	$(BIN)/swath faults --minutes 1 --seed 1
	$(BIN)/swath faults --sorties 4 --seed 1

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	.ci/typecheck
	$(BIN)/clang-format --dry-run --Werror $(NATIVE)
	printf '%s\n' cpp_ext/cpu/*/*.cpp | xargs -n 1 -P 2 $(CXX) $(WARNINGS) -std=c++17 -fsyntax-only

format: install
	$(BIN)/ruff format .
	$(BIN)/clang-format -i $(NATIVE)

# `address` has the checks for undefined behaviour too: see docs/native-engine.md.
SANITIZERS ?= address thread
sanitize: install
	.ci/sanitize $(SANITIZERS)

# Folders of wheels that install with no compiler and no network: see docs/installing.md.
TARGETS ?= jetpack6 jetpack7 aarch64 x86_64
wheels:
	PYTHON=$(PYTHON) EXTRAS='$(EXTRAS)' TARGET_PYTHON=$(TARGET_PYTHON) .ci/wheels/build $(TARGETS)

install-check: install
	PYTHON=$(PYTHON) .ci/install-check

# An aarch64 install that runs under emulation: see docs/arm.md.
arm:
	PYTHON=$(PYTHON) OPENVINO=$(OPENVINO) .ci/arm-build

arm-tools:
	PYTHON=$(PYTHON) EXTRAS= DIST=build/arm/dist .ci/wheels/build jetpack6
	PYTHON=$(PYTHON) OPENVINO=$(OPENVINO) .ci/arm-build --test-tools

arm-test: install arm-tools
	$(BIN)/pytest --numprocesses 2 tests/arm/emulated.py

arm-estimate:
	$(PYTHON) .ci/arm-estimate

# What the GPU tests need beyond nvcc. Without it, `make test` skips them and says why.
gpu-tools: .venv/gpu-tools

.venv/gpu-tools: .venv/installed .ci/gpu-tools .ci/gpu-tools.txt
	$(BIN)/python -m pip install --quiet --constraint constraints.txt tensorrt-rtx
	.ci/gpu-tools
	touch $@

# Checks and times the CUDA kernels on this machine's GPU, with no install: see docs/kernels.md.
# It takes the Python in .venv, if there is one, unless PYTHON is given.
.PHONY: gpu-proof
PROOF_PYTHON = $(or $(if $(filter file,$(origin PYTHON)),$(wildcard $(BIN)/python)),$(PYTHON))
gpu-proof:
	@PYTHON='$(PROOF_PYTHON)' .ci/gpu-proof $${MODEL:+--model="$$MODEL"} $${REPORT:+--report="$$REPORT"} $${PEERS:+--peers}
