"""Outlay's Python client.

Where the whole service is installed too, Python prefers its package `outlay` to this module.
"""

from outlay_client import *  # noqa: F403
from outlay_client import __all__  # noqa: F401
