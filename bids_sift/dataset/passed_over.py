"""Images that are found, but not compared."""

from dataclasses import dataclass

NOT_SELECTED = "its modality was not selected; add --modalities all"


@dataclass(frozen=True)
class PassedOver:
    """``path`` is relative to the dataset, and ``reason`` a clause in plain words.

    ``participant`` is a folder's name, such as ``sub-01``, or empty for an image that is nobody's.
    """

    participant: str
    session: str | None
    path: str
    reason: str
    suffix: str = ""
