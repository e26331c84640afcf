"""Failures that a user can act on. Each carries the exit status that reports it."""


class SlhmcError(Exception):
    exit_status = 1


class InputError(SlhmcError):
    """A run file, gauge file or option is wrong."""

    exit_status = 2


class RunError(SlhmcError):
    """The input was acceptable, but the work could not be done."""


class Interrupted(SlhmcError):
    """A signal asked the work to stop."""

    exit_status = 130
