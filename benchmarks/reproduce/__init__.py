"""The experiments of the sources. Run one as `python -m benchmarks.reproduce.NAME OUT_DIR [--inputs DIR]`."""
