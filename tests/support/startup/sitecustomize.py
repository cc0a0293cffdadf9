"""Runs first in every process of a service under test, which has this folder on its PYTHONPATH."""

import os
import sys

sys.modules.update(dict.fromkeys(os.environ["HIDDEN_MODULES"].split()))

if "WITH_TOY" in os.environ and not any("semaphore_tracker" in argument for argument in sys.orig_argv):
    from tests.support import toy

    toy.register()
