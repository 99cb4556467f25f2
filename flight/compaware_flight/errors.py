"""The two ways a command can fail."""


class InputError(ValueError):
    """A file, config or argument cannot be used. The message names the cause; the command exits with code 2."""


class FlightError(RuntimeError):
    """A link, check or flight failed. The message names the cause; the command exits with code 1."""
