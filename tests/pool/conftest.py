import os
import tempfile
from pathlib import Path

import pytest


@pytest.fixture
def tmp_path():
    """Twin pools commit thousands of times, and LMDB's fsyncs would wait on the real disk."""
    memory = "/dev/shm" if os.access("/dev/shm", os.W_OK) else None
    with tempfile.TemporaryDirectory(prefix="gearfs-test-", dir=memory) as folder:
        yield Path(folder)
