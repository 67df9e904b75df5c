# Every target makes its own virtual environment. All it needs is Python 3.15 or later.
PYTHON ?= python3
BIN := .venv/bin
PROTOC := $(BIN)/python -m grpc_tools.protoc -Iproto $(wildcard proto/recservice/v1/*.proto proto/recservice/internal/v1/*.proto)
KERNEL_TESTS := tests/kernels tests/storage tests/graphs/realtime tests/algorithms tests/queries tests/standing \
  tests/offline/test_build.py tests/formats/test_decoding.py tests/formats/test_protobuf_json.py \
  tests/formats/mapping/test_mapping.py tests/test_fuzz.py
PROTO_BASELINE := tests/release/proto.binpb

.PHONY: demo test test-as-shipped test-with-bounds debezium-test interop-test registry-test upgrade-test slips faults lint proto record-surface wheel-test benchmark

demo: .venv/has-base
	@$(BIN)/recservice demo

test: .venv/has-test
	@PYTHONDONTWRITEBYTECODE= $(MAKE) --no-print-directory -j2 test-as-shipped test-with-bounds
	$(BIN)/pytest -q -m alone tests/test_faults.py

# The kernels compile first, or each of the three processes would do so.
test-as-shipped: .venv/has-test
	$(BIN)/python -c 'import tests.preloaded'
	$(BIN)/pytest -q -n 3 --dist loadfile --no-loadscope-reorder -m 'not alone'

# Kernels do not check bounds, so their tests run once more with checks compiled in.
test-with-bounds: .venv/has-test
	@said=$$(NUMBA_BOUNDSCHECK=1 $(BIN)/pytest -q -p no:cacheprovider $(KERNEL_TESTS) 2>&1); \
	  status=$$?; printf '\nWith bounds checks:\n%s\n' "$$said"; exit $$status

# These need servers that are slow to fetch or to start, so `make test` leaves them out.
debezium-test: .venv/has-test
	$(BIN)/pytest -q tests/debezium

interop-test: .venv/has-test
	$(BIN)/pytest -q -n 3 tests/interop

registry-test: .venv/has-test
	$(BIN)/pytest -q tests/registry

# It takes release 0.1 from the git history, and that release compiles kernels of its own.
upgrade-test: .venv/has-test
	$(BIN)/pytest -q tests/upgrade

slips: .venv/has-test
	$(BIN)/python -m tests.slips.runner $(ARGS)

faults: .venv/has-test
	$(BIN)/python -m tools.faults $(ARGS)

lint: .venv/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/buf lint
	out=$$(mktemp -d) && trap 'rm -r "$$out"' EXIT && $(PROTOC) --python_out=$$out --pyi_out=$$out \
	  && for each in v1 internal; do \
	    diff -r -x __init__.py -x __pycache__ $$out/recservice/$$each recservice/$$each || exit; done
	$(BIN)/buf breaking --against $(PROTO_BASELINE)
	@# Seen the other way round, whatever is new has been deleted.
	@$(BIN)/buf breaking $(PROTO_BASELINE) --against . --config buf.yaml >/dev/null \
	  || { echo 'proto/ has something new. To keep it for good, run `make record-surface`.'; exit 1; }
	$(BIN)/python -m tools.release.surface

# Adds what is new to the baselines of `lint`, unless something in them has been broken.
record-surface: .venv/has-lint
	test ! -e $(PROTO_BASELINE) || $(BIN)/buf breaking --against $(PROTO_BASELINE)
	$(BIN)/python -m tools.release.surface --record
	$(BIN)/buf build --exclude-source-info -o $(PROTO_BASELINE)

proto: .venv/has-lint
	$(PROTOC) --python_out=. --pyi_out=.

# The demo from a wheel, far from the checkout, with nothing but the declared dependencies.
wheel-test: .venv/has-base
	out=$$(mktemp -d) && trap 'rm -r "$$out"' EXIT && $(BIN)/pip wheel -q --no-deps -w $$out . \
	  && $(PYTHON) -m venv $$out/env && $$out/env/bin/pip install -q -c constraints.txt $$out/*.whl \
	  && cd $$out && XDG_CACHE_HOME=$$out env/bin/recservice demo --no-serve

benchmark: .venv/has-benchmark
	$(BIN)/python -m tools.benchmark $(ARGS)

.venv/pyvenv.cfg:
	$(PYTHON) -m venv .venv

.venv/has-%: pyproject.toml constraints.txt | .venv/pyvenv.cfg
	$(BIN)/pip install -q -c constraints.txt -e '.$(if $(filter base,$*),,[$*])'
	@touch $@
