"""Errors that users can act on, each with its exit code from the draft BIDS execution specification."""

from bids_sift.reasons import Reason


class BidsSiftError(Exception):
    """The base of all errors that a user can act on. The message names the file or option, and the cause.

    Attributes
    ----------
    exit_code : int
        What the command exits with.
    """

    exit_code = 1


class InvalidBidsError(BidsSiftError):
    """The dataset breaks BIDS in a way that would make the result wrong."""

    exit_code = 16


class UnknownLevelError(BidsSiftError):
    """The analysis level is neither ``participant`` nor ``group``."""

    exit_code = 17


class NothingSelectedError(BidsSiftError):
    """The filters matched no scan."""

    exit_code = 18


class UsageError(BidsSiftError):
    """The options are wrong or cannot be met."""

    exit_code = 64


class BadDataError(BidsSiftError, ValueError):
    """A file exists, but its content cannot be used."""

    exit_code = 65


class NoBrainError(BadDataError):
    """A sound image that by its kind shows nobody's folds. In a dataset it is unchecked, which is no failure."""

    def __init__(self, path: object, reason: Reason | None = None) -> None:
        super().__init__(f"{path}: {reason}" if reason else str(path))
        self.reason = reason or Reason("unknown", str(path))  # made again from its message, in another process


class NoAnatomyError(BadDataError):
    """An image has too little structure to compare."""


class MissingInputError(BidsSiftError):
    """An input does not exist or cannot be opened."""

    exit_code = 66


class CannotCreateError(BidsSiftError):
    """An output cannot be created."""

    exit_code = 73


class OutputError(BidsSiftError):
    """Writing failed part-way, as on a full disk."""

    exit_code = 74
