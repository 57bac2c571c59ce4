"""Writes the generated parts of the manual: `python -m tools`, or `make docs`."""
