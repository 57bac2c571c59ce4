"""One module per command, each defining `command`. They import only click at the top, so that help is quick."""
