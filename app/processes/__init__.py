"""Start and stop the web process and its embedded worker."""
