"""Numerical tools that several engines share."""
