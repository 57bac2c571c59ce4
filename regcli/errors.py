"""The errors a user can act on. Each message names the file or key, the cause and the remedy."""


class RegError(Exception):
    """The work failed."""

    exit_status = 1


class InputError(RegError):
    """An option, preset or input file cannot be used."""

    exit_status = 2
