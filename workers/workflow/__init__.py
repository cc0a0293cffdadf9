"""The kinds of job. Each is the same for every engine."""
