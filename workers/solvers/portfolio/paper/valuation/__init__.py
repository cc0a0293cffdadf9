"""Simulate what a plan earns, and bound what any could."""
