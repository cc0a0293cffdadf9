"""Compile every engine's kernels before a job needs them."""
