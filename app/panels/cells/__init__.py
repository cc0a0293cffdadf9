"""The cells of one column in, its values out."""
