"""gearfs pools hard disks and keeps spinning only as many as the load needs.

The public Python API is `gearfs.__version__` and `gearfs.cli.main`. Every other name is internal.
"""

__version__ = "0.1.0"
