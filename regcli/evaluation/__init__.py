"""Scores of a registration."""
