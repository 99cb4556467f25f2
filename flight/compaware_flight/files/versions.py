"""The version of the files that this package writes."""

from compaware_flight.errors import InputError

FORMAT_VERSION = 1

VERSION_KEY = "format_version"
"""The first key of every config that a run writes."""


def check_version(found: object, what: object) -> None:
    """Refuse a file or folder whose format this release does not know.

    Args:
        found: The version that it states.
        what: Its name, for messages.

    Raises:
        InputError: If the version is not a whole number from 1 to `FORMAT_VERSION`.
    """
    if type(found) is not int or found < 1:
        raise InputError(f"{what}: the format version should be {FORMAT_VERSION}, not {found!r}")
    if found > FORMAT_VERSION:
        raise InputError(
            f"{what} has format version {found}, newer than the version {FORMAT_VERSION} that this release reads; "
            "upgrade gpytorch-compaware"
        )
