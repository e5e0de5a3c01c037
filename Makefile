PYTHON ?= python3
TORCH := 2.13.0
VENV := .venv
export PATH := $(CURDIR)/$(VENV)/bin:$(PATH)

CPP := $(shell find cpp -type f)
TESTS_CPP := $(shell find tests -name '*.cpp' -o -name '*.h')
INSTALL := $(VENV)/bin/pip install --no-build-isolation --editable
# A file stays in one process, with its fixtures. Idle OpenMP threads would spin on the other's core.
WORKERS ?= 2
PYTEST := OMP_WAIT_POLICY=passive $(VENV)/bin/pytest -n $(WORKERS) --dist loadfile

.PHONY: demo test test-all test-oldest lint format notebooks results sanitize fuzz

demo: $(VENV)/built
	$(VENV)/bin/python examples/demo.py

test: $(VENV)/dev $(VENV)/built
	$(PYTEST) -m "not slow" $(ARGS)

test-all: $(VENV)/dev $(VENV)/built
	$(PYTEST) $(ARGS)

# The quick tests on the oldest torch, and on the lower bounds that setup.py and the extras declare.
# It works on a copy in build/. On x86-64 that torch comes with CUDA, and takes 7 GB.
test-oldest:
	mkdir -p build/oldest
	git ls-files | xargs cp --parents --no-dereference --preserve=timestamps -t build/oldest
	grep -ohE '"[A-Za-z0-9-]+>=[0-9.]+' setup.py pyproject.toml | tr -d '"' | grep -v setuptools \
	  | sed 's/>=/==/' > build/oldest/bounds.txt
	PIP_CONSTRAINT="$$PIP_CONSTRAINT $(CURDIR)/build/oldest/bounds.txt" $(MAKE) -C build/oldest test TORCH=2.9.0

lint: $(VENV)/dev
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy
	$(VENV)/bin/lint-imports --no-cache
	$(VENV)/bin/clang-format --dry-run --Werror $(CPP) $(TESTS_CPP)

format: $(VENV)/dev
	$(VENV)/bin/ruff check --fix-only .
	$(VENV)/bin/ruff format .
	$(VENV)/bin/clang-format -i $(CPP) $(TESTS_CPP)

notebooks: $(VENV)/dev $(VENV)/built
	$(VENV)/bin/python notebooks/store_outputs.py

# docs/performance.md says what this needs.
results: $(VENV)/dev $(VENV)/built
	$(VENV)/bin/python benchmarks/results.py $(ARGS)

# Builds a copy in build/, so the installed extension stays as it is. Python itself leaks at exit.
sanitize: $(VENV)/dev
	HOGBATCH_SANITIZE=1 $(VENV)/bin/python setup.py -q build -b build/asan --build-lib build/asan/lib
	cd build/asan/lib && ASAN_OPTIONS=detect_leaks=0 \
	  LD_PRELOAD="$$($(CXX) -print-file-name=libasan.so) $$($(CXX) -print-file-name=libstdc++.so)" \
	  ../../../$(VENV)/bin/python -m pytest --capture=sys -k "not compiles" \
	  $(addprefix ../../../tests/,step/test_step.py step/test_chunk.py step/test_blocks.py \
	    step/test_composing.py step/test_tree.py corpus/test_splitting.py corpus/test_phrases.py \
	    corpus/test_cleanup.py reading/test_parsers.py)

# Needs clang with libFuzzer. The fuzzers run one after another.
FUZZ_SECONDS ?= 300
fuzz: $(VENV)/dev
	$(VENV)/bin/pip install atheris
	mkdir -p build/fuzz
	for name in splitter parsers; do \
	  clang++ -std=c++20 -g -O1 -fsanitize=fuzzer,address,undefined -fno-sanitize-recover=all -Icpp \
	    tests/fuzz/$$name.cpp -o build/fuzz/$$name && \
	  build/fuzz/$$name -max_total_time=$(FUZZ_SECONDS) -max_len=10000 -artifact_prefix=build/fuzz/ \
	    -dict=tests/fuzz/parsers.dict || exit 1; \
	done
	cd build/fuzz && ../../$(VENV)/bin/python ../../tests/fuzz/vector_files.py -max_total_time=$(FUZZ_SECONDS)

$(VENV)/tools:
	$(PYTHON) -m venv $(VENV)
	$(VENV)/bin/pip install torch==$(TORCH) "setuptools>=77" ninja numpy
	touch $@

$(VENV)/built: $(VENV)/tools setup.py pyproject.toml $(CPP)
	$(INSTALL) .
	touch $@

# fastText, which the tests compare with, is built with pybind11.
$(VENV)/dev: $(VENV)/tools pyproject.toml
	$(VENV)/bin/pip install pybind11
	$(INSTALL) ".[dev]"
	touch $@ $(VENV)/built
