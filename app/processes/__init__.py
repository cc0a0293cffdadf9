"""Start and stop the web process and its embedded worker, and set how a process keeps its memory."""
