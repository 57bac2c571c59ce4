"""Presets and the stage runner."""
