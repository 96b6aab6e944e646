# Each target installs what it needs into a virtual environment of its own.
PYTHON ?= python3
GRPC_PORT ?= 8001
PIP_INSTALL = -m pip install -qq
KERNELS = pyproject.toml CMakeLists.txt $(wildcard client/kernels/*)
PACKAGES = $(shell find client cvvdp_core model_repository -type f -not -name '*.pyc')

.PHONY: demo test lint sanitize serve export pins benchmark wheels check-wheels

demo: .venv-client/installed
	.venv-client/bin/cvvdp-client demo

test: .venv/installed $(if $(shell command -v micromamba),build/onnxruntime)
	$(PYTHON) deploy/local/serve.py --install-only
	.venv/bin/pytest -q -n auto --maxprocesses 4 --dist worksteal $(ARGS)

lint: .venv/installed
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy

# Python itself is not instrumented, so the sanitizer's library has to be loaded first, and its leaks are not ours.
sanitize: .venv/installed
	cmake -S . -B build/sanitize -DCVVDP_SANITIZE=ON -DPython_EXECUTABLE=$(CURDIR)/.venv/bin/python \
		-Dnanobind_DIR=$$(.venv/bin/python -m nanobind --cmake_dir) --log-level=WARNING
	cmake --build build/sanitize -j 2 -- --no-print-directory --silent
	LD_PRELOAD="$$($(CXX) -print-file-name=libasan.so) $$($(CXX) -print-file-name=libstdc++.so)" \
		ASAN_OPTIONS=detect_leaks=0 .venv/bin/python tests/sanitized.py build/sanitize

serve: .venv-client/installed
	@exec $(PYTHON) deploy/local/serve.py --grpc-port $(GRPC_PORT) $(ARGS)

export: .venv/installed
	.venv/bin/python -m cvvdp_export model_repository --fused deploy/fused_repository

# These two need ffmpeg on the PATH, as the reference does.
pins: .venv-reference/installed
	PYTHONPATH=tests .venv-reference/bin/python tests/reference/make_pins.py

benchmark: .venv/installed .venv-reference/installed
	.venv/bin/python benchmarks/run.py $(TEST) $(REF) --reference .venv-reference $(ARGS)

# These two need micromamba. PLATFORMS may name some of linux, windows and arm.
wheels: .venv-wheels/installed
	.venv-wheels/bin/python deploy/wheels/build_wheels.py $(PLATFORMS)

check-wheels: .venv-wheels/installed
	.venv-wheels/bin/python deploy/wheels/check_wheels.py $(PLATFORMS)

.venv/installed: $(KERNELS)
	$(PYTHON) -m venv .venv
	.venv/bin/python $(PIP_INSTALL) torch==2.13.0
	.venv/bin/python $(PIP_INSTALL) -e '.[dev]'
	touch $@

.venv-client/installed: $(KERNELS) $(PACKAGES)
	$(PYTHON) -m venv .venv-client
	.venv-client/bin/python $(PIP_INSTALL) '.[onnx,opencl]'
	touch $@

build/onnxruntime:
	micromamba create -q -y -p $(CURDIR)/$@ --override-channels -c conda-forge 'onnxruntime-cpp=1.24.*=*_cpu'

.venv-wheels/installed:
	$(PYTHON) -m venv .venv-wheels
	.venv-wheels/bin/python $(PIP_INSTALL) 'ziglang==0.17.*' abi3audit auditwheel patchelf uv
	touch $@

.venv-reference/installed:
	$(PYTHON) -m venv .venv-reference
	.venv-reference/bin/python $(PIP_INSTALL) cvvdp==0.5.7 torch==2.14.1 torchvision==0.29.1
	touch $@
