"""The `reg` command."""
