"""The errors that skatter raises on purpose."""


class InputError(ValueError):
    """Bad input. The message names the file, the place and the cause."""


class RunError(RuntimeError):
    """The machines failed, not the input. Finished work is kept and the same command resumes."""


class Untestable(Exception):
    """One set has no p-value. The argument is the row's status."""
