# Every target sets up what it needs in .venv. Results go to out/.
SYSTEM_PYTHON ?= python3
VENV ?= .venv
PYTHON := $(VENV)/bin/python
CBCT := $(VENV)/bin/cbct-mbir
INSTALLED := $(VENV)/installed
DEV_INSTALLED := $(VENV)/dev-installed
PYTEST := OPENBLAS_NUM_THREADS=1 $(PYTHON) -m pytest --quiet --numprocesses 2
USUAL_TESTS := --dist loadfile -m "not measured and not older_release"
EARLIER ?= 8ff89a2
TORCH ?= torch==2.13.0
OLDEST_TESTS := tests/inputs tests/api tests/released tests/lab/test_server.py

.PHONY: help demo test test-measured test-browser test-torch test-releases test-oldest test-kernels test-cuda test-gpu-installs test-slurm test-toolchains gpu-counts lint dist bench clean
.DELETE_ON_ERROR:

help:
	@echo "make demo             a small 3D scan, by FDK, the paper's method and the learned one"
	@echo "make test             the tests; make test-measured for those on real scans, and make lint"
	@echo "make test-browser     the preview's page and a batch's page, in Debian's Chromium"
	@echo "make test-torch       the operators as PyTorch modules"
	@echo "make test-releases    the recorded commands of the releases before the newest"
	@echo "make test-oldest      the tests of files and of the API, with the oldest dependencies that are allowed"
	@echo "make test-kernels     the tests under each of this processor's slower sets of CPU kernels"
	@echo "make test-cuda        the tests through PyCUDA, on a GPU or a stand-in driver"
	@echo "make gpu-counts       the GPU's instructions and bytes moved; make test-gpu-installs tries both installs"
	@echo "make test-slurm       the scripts of configs/slurm under Debian's Slurm"
	@echo "make test-toolchains  the CPU kernels under Clang, AddressSanitizer and, for aarch64, qemu-user"
	@echo "make dist             an sdist, and a manylinux wheel that installs with no compiler"
	@echo "make paper            the paper's figures at full size; make paper-quick does them small"
	@echo "make gain-map         the predicted gain over both blurs; make design-check tests such predictions"
	@echo "make beyond           the Huber penalty, the one-stage method and a varying focal spot"
	@echo "make gains            the defaults against FDK; make cylinder and make pepper do so on real scans"
	@echo "make texture          each method's error on a textured limb, and what faint lesions and cracks keep"
	@echo "make attenuation      what is left of hardening, scatter, rings and metal"
	@echo "make faults           what --auto finds in random objects with random faults, and what it harms"
	@echo "make bench            speed, beside RTK, mbirtorch and ASTRA"

$(PYTHON):
	$(SYSTEM_PYTHON) -m venv $(VENV)
	$(PYTHON) -m pip install --quiet "pip>=25.1"

$(INSTALLED): pyproject.toml CMakeLists.txt $(wildcard kernels/*.h kernels/cpu/*) | $(PYTHON)
	$(PYTHON) -m pip install --quiet --editable .
	touch $@

$(DEV_INSTALLED): pyproject.toml | $(INSTALLED)
	$(PYTHON) -m pip install --quiet --group dev
	touch $@

demo: | $(INSTALLED)
	mkdir -p out/demo
	$(CBCT) simulate -c configs/demo.yaml -o out/demo/truth.h5 --force
	$(CBCT) reconstruct out/demo/truth.h5 --set reconstruction.method=fdk -o out/demo/fdk.h5 --force
	$(CBCT) reconstruct out/demo/truth.h5 --set reconstruction.method=correlated -o out/demo/paper.h5 --force
	$(CBCT) reconstruct out/demo/truth.h5 --set reconstruction.penalty=learned -o out/demo/learned.h5 --force
	$(CBCT) evaluate compare $(patsubst %,out/demo/%.h5,fdk paper learned truth) -o out/demo/side-by-side.h5 --force
	@echo "Look at out/demo/side-by-side.png"

test: $(INSTALLED) $(DEV_INSTALLED)
	$(PYTHON) -m compileall -q cbct_mbir
	$(PYTEST) $(USUAL_TESTS)

test-measured: $(INSTALLED) $(DEV_INSTALLED)
	$(PYTEST) -m measured $(MEASURED_TESTS)

test-browser: $(INSTALLED) $(DEV_INSTALLED)
	$(PYTHON) -m pip install --quiet --group browser
	$(PYTEST) -m browser tests/lab

# PyTorch gets an environment of its own. TORCH is what pip is asked for.
test-torch:
	$(SYSTEM_PYTHON) -m venv build/torch
	build/torch/bin/pip install --quiet $(TORCH) --editable ".[torch]" pytest scikit-image
	build/torch/bin/pytest --quiet -m torch tests/api/test_torch.py

test-releases: $(INSTALLED) $(DEV_INSTALLED)
	$(PYTEST) -m older_release tests/released

# Each dependency at its lower bound, in an environment of its own.
test-oldest:
	$(SYSTEM_PYTHON) -m venv build/oldest
	$(SYSTEM_PYTHON) -c "import tomllib; print(*tomllib.load(open('pyproject.toml', 'rb'))['project']['dependencies'], sep='\n')" \
	  | sed 's/>=/==/' > build/oldest/bounds.txt
	build/oldest/bin/pip install --quiet --constraint build/oldest/bounds.txt --editable . hypothesis pytest pytest-xdist scikit-image simpleitk
	OPENBLAS_NUM_THREADS=1 build/oldest/bin/pytest --quiet --numprocesses 2 $(USUAL_TESTS) $(OLDEST_TESTS)

# `make test` covers the first set. KERNEL_TESTS may name the files to run.
test-kernels: $(INSTALLED) $(DEV_INSTALLED)
	sets=$$($(PYTHON) -c "from cbct_mbir.runtime.compiled import KERNELS; print(*KERNELS[1:])") && \
	for kernels in $$sets; do \
	  echo "== With the $$kernels kernels" && $(PYTEST) $(USUAL_TESTS) --kernels=$$kernels $(KERNEL_TESTS) || exit; \
	done

test-cuda: $(INSTALLED) $(DEV_INSTALLED)
	tests/cuda/run $(PYTHON) $(CUDA_TESTS)

test-gpu-installs: $(INSTALLED)
	tests/cuda/installs $(PYTHON)

test-slurm: $(INSTALLED) $(DEV_INSTALLED)
	tests/slurm/run $(PYTHON)

test-toolchains: $(INSTALLED) $(DEV_INSTALLED)
	$(PYTHON) -m pytest --quiet --numprocesses 2 -m toolchains tests/toolchains

# The wheel is built from the sdist, which shows that the sdist is whole.
dist: | $(PYTHON)
	$(PYTHON) -m pip install --quiet --group dist
	rm -rf dist
	$(PYTHON) -m build
ifeq ($(shell uname),Linux)
	PATH="$(abspath $(VENV))/bin:$$PATH" auditwheel repair --wheel-dir dist dist/*-linux_*.whl
	rm dist/*-linux_*.whl
endif

build/disassembler: | $(PYTHON)
	$(PYTHON) -m pip install --quiet --target $@ nvidia-cuda-cuobjdump nvidia-cuda-nvdisasm

gpu-counts: build/disassembler $(INSTALLED)
	PATH="$$(echo $(CURDIR)/$</nvidia/*/bin):$$PATH" tests/cuda/on-stand-in $(PYTHON) -m benchmarks.gpu_counts
	tests/cuda/on-stand-in $(PYTHON) -m benchmarks.gpu_traffic

lint: $(INSTALLED) $(DEV_INSTALLED)
	$(PYTHON) -m ruff check .
	$(PYTHON) -m ruff format --check .
	$(PYTHON) -m mypy
	$(VENV)/bin/lint-imports --no-cache --no-logo

# The peers get an environment of their own.
build/peers/installed:
	$(SYSTEM_PYTHON) -m venv build/peers
	build/peers/bin/pip install --quiet $(TORCH) itk-rtk mbirtorch astra-toolbox
	touch $@

# So does an earlier commit, against which `make bench BENCH=earlier` times whole jobs.
build/$(EARLIER)/installed:
	$(SYSTEM_PYTHON) -m venv $(@D)
	$(@D)/bin/pip install --quiet "git+file://$(CURDIR)@$(EARLIER)"
	touch $@

bench: build/peers/installed build/$(EARLIER)/installed $(INSTALLED) $(DEV_INSTALLED)
	$(PYTHON) -m benchmarks --peer-python build/peers/bin/python --earlier-python build/$(EARLIER)/bin/python $(BENCH)

clean:
	rm -rf build dist out

include experiments/experiments.mk
