"""What the JSON sidecars of a raw scan say about its acquisition."""

from bids_sift.dataset.discovery import Source
from bids_sift.errors import BidsSiftError
from bids_sift.files import read_json

_SCANNER = ("Manufacturer", "ManufacturersModelName", "MagneticFieldStrength", "InstitutionName", "StationName")


def acquisition_facts(source: Source) -> dict[str, str]:
    """``Scanner`` and ``AcquisitionTime``, where they are known."""
    try:
        content = read_json(source.path.with_name(source.path.name.partition(".")[0] + ".json"))
        scanner = ", ".join(str(content[key]) for key in _SCANNER if content.get(key))
        time = content.get("AcquisitionDateTime") or content.get("AcquisitionTime") or ""
    except (BidsSiftError, AttributeError):
        return {}
    return {key: value for key, value in (("Scanner", scanner), ("AcquisitionTime", str(time))) if value}
