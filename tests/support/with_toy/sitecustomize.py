"""With this folder on PYTHONPATH, every process of the service has the toy engine."""

import sys

if not any("resource_tracker" in argument for argument in sys.orig_argv):
    from tests.support import toy

    toy.register()
