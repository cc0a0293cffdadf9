"""The errors, body types and phrases in which every part of the service speaks."""
