# Each target installs what it needs: system packages, saying which, and then .venv.

PYTHON ?= python3
BIN := .venv/bin

# pyfuse3 has no wheel, so it is compiled.
BUILD_PACKAGES := fuse3 libfuse3-dev pkg-config gcc libc6-dev python3-dev python3-venv libisal2
DEMO_PACKAGES := $(BUILD_PACKAGES) nginx-light
TEST_PACKAGES := $(DEMO_PACKAGES) acl attr btrfs-progs e2fsprogs fio git glusterfs-client \
	glusterfs-server iproute2 mergerfs mount postmark procps rsync samba smbclient sqlite3 \
	util-linux wrk xfsprogs
VM_PACKAGES := $(BUILD_PACKAGES) qemu-system-x86 busybox-static cpio e2fsprogs xfsprogs

# Debian leaves these off an ordinary user's path, and nginx and mkfs are in them.
export PATH := $(PATH):/usr/sbin:/sbin

.PHONY: help demo test lint test-vm packages soak clean
.NOTPARALLEL:

help:
	@echo "make demo     watch a scratch pool shift gears under nginx"
	@echo "make test     run the linters and the tests"
	@echo "make lint     run the linters alone"
	@echo "make test-vm  stop and start emulated disks in a QEMU guest"
	@echo "make soak     cut the power 100,000 times, play 20,000 unlucky admins, and fuzz"
	@echo "make clean    remove .venv and the caches"

demo: .venv/has-gearfs
	@sh scripts/install-packages $(DEMO_PACKAGES)
	@$(BIN)/python -m gearfs demo

test: lint
	@sh scripts/install-packages $(TEST_PACKAGES)
	@$(BIN)/python -m compileall -q gearfs
	$(BIN)/python -m pytest -n 3 --dist worksteal

lint: .venv/has-tools
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

test-vm: .venv/has-tools
	@sh scripts/install-packages $(VM_PACKAGES)
	$(BIN)/python tests/vm/boot.py

# For running the two kinds of test at once, which must not both be installing.
packages: .venv/has-tools
	@sh scripts/install-packages $(TEST_PACKAGES) $(VM_PACKAGES)

soak: .venv/has-tools
	$(BIN)/pip install --quiet --disable-pip-version-check atheris
	$(BIN)/python -m tests.sweep 100000
	$(BIN)/python -m tests.unlucky 20000
	$(BIN)/python -m tests.fuzz -max_total_time=600

clean:
	rm -rf .venv .cache .hypothesis .import_linter_cache .mypy_cache .pytest_cache .ruff_cache \
		build dist *.egg-info

.venv/has-gearfs: setup.cfg setup.py pyproject.toml gearfs/mount/_hook.c
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("gearfs needs Python 3.11 or later; name one with PYTHON=")'
	@sh scripts/install-packages $(BUILD_PACKAGES)
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --disable-pip-version-check --editable .
	@touch $@

.venv/has-tools: .venv/has-gearfs
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[test]'
	@touch $@
