"""What the operator sets, for the web process and the workers alike."""
