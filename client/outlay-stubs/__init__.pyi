# A lone module cannot be marked as typed, so this leads type checkers to the package that is.
from outlay_client import *  # noqa: F403
from outlay_client import __all__ as __all__
