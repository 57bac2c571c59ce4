"""Measurements of accuracy, speed and memory, taken through the installed `reg`."""
