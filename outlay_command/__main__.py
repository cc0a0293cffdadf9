"""`outlay.local()` starts the command this way, since its script may not be on the `PATH`."""

from outlay_command import main

main()
