"""Sets the process up to answer requests quickly."""

import ctypes
import gc
import os
import resource
import sys
from contextlib import suppress

from gearfs.text.units import MIB

_NICENESS = -10
# M_TRIM_THRESHOLD, M_MMAP_THRESHOLD and M_ARENA_MAX.
_MALLOC_OPTIONS = {-1: 64 * MIB, -3: 32 * MIB, -8: 1}


def _raise_priority() -> None:
    """A reply wakes its caller. If the caller then takes this thread's core, the GIL stays locked
    until it is done, and no shard is encoded meanwhile. Other threads and hooks are left as they
    were, and so is a daemon that its user has made nicer, or given another scheduler."""
    if os.sched_getscheduler(0) == os.SCHED_OTHER and not os.getpriority(os.PRIO_PROCESS, 0):
        with suppress(PermissionError):
            os.setpriority(os.PRIO_PROCESS, 0, _NICENESS)
            os.sched_setscheduler(0, os.SCHED_OTHER | os.SCHED_RESET_ON_FORK, os.sched_param(0))


def tune_process() -> None:
    """Call it on the thread that serves requests."""
    _raise_priority()
    hard_limit = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(hard_limit, 1 << 16), hard_limit))
    # A request should not wait long for a thread that is encoding or committing.
    sys.setswitchinterval(0.0001)
    # glibc would map and unmap each large buffer, and faulting in its pages costs more than the
    # copy that fills it.
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        for option, value in _MALLOC_OPTIONS.items():
            mallopt(option, value)
    # The caches hold many objects and no cycles, and each full collection stalls every request.
    gc.freeze()
    gc.set_threshold(50_000, 20, 100)
