"""One module for each engine, named after it, which turns its results into figures, charts and tables."""
