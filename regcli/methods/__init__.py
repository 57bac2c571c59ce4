"""Registration methods, one module or package each."""
