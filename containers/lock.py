"""Print requirements.lock: what pip would install today for the package with its dwi extra."""

import json
import re
import subprocess
import sys
from pathlib import Path
from typing import Any

HEADER = """\
# Every dependency of bids_sift[dwi], pinned for the container images (CPython 3.11 on Linux).
# Make it again, with Python 3.11:  python containers/lock.py > requirements.lock
"""


def lock_text(report: dict[str, Any]) -> str:
    """Names and versions from pip's installation report, and nothing about where they came from."""
    found = (item["metadata"] for item in report["install"])
    pins = {re.sub(r"[-_.]+", "-", package["name"]).lower(): package["version"] for package in found}
    return HEADER + "".join(f"{name}=={version}\n" for name, version in sorted(pins.items()) if name != "bids-sift")


if __name__ == "__main__":
    resolve = [sys.executable, "-m", "pip", "install", "--quiet", "--dry-run", "--ignore-installed", "--report", "-"]
    answer = subprocess.check_output([*resolve, f"{Path(__file__).resolve().parents[1]}[dwi]"])
    sys.stdout.write(lock_text(json.loads(answer)))
