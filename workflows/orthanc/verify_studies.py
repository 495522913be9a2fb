"""Verify Orthanc's studies against a bids_sift output folder, and store each answer with its study.

    python verify_studies.py OUT_DIR [--study ID] [--url URL] [--reports DIR] [-- OPTIONS OF VERIFY]

Without --study, it takes every stable study that has no answer, or has had files since. If the server asks for a
login, set ORTHANC_LOGIN to user:password. Run it with the Python that has bids_sift.
"""

import argparse
import base64
import fcntl
import json
import os
import shutil
import subprocess
import sys
import tempfile
import urllib.request
from pathlib import Path
from typing import Any

_WORST_FIRST = ("mixed", "other", "stranger", "duplicate", "undetermined", "new", "confirmed")


class Orthanc:
    """The few calls of the REST API that are needed. Proxies are not used, as the server is the site's own."""

    def __init__(self, url: str) -> None:
        self._url, self._opener = url.rstrip("/"), urllib.request.build_opener(urllib.request.ProxyHandler({}))
        if login := os.environ.get("ORTHANC_LOGIN"):
            self._opener.addheaders = [("Authorization", f"Basic {base64.b64encode(login.encode()).decode()}")]

    def get(self, path: str) -> Any:
        """Fetch JSON."""
        with self._opener.open(self._url + path, timeout=600) as response:
            return json.load(response)

    def save_archive(self, study: str, path: Path) -> None:
        """Fetch a study as a zip file."""
        with (
            self._opener.open(f"{self._url}/studies/{study}/archive", timeout=600) as response,
            path.open("wb") as file,
        ):
            shutil.copyfileobj(response, file)

    def set_metadata(self, study: str, name: str, value: str) -> None:
        """Store a value under one of the names in UserMetadata."""
        request = urllib.request.Request(f"{self._url}/studies/{study}/metadata/{name}", value.encode(), method="PUT")
        self._opener.open(request, timeout=600).close()


def verify(server: Orthanc, study: str, args: argparse.Namespace) -> bool:
    """Verify a study unless its answer is current. Return False if that failed; it is then tried again next time."""
    known, facts = server.get(f"/studies/{study}/metadata?expand"), server.get(f"/studies/{study}")
    if known.get("BidsSiftFor") == facts["LastUpdate"] or not (facts["IsStable"] or args.study):
        return True
    with tempfile.TemporaryDirectory() as folder:
        server.save_archive(study, archive := Path(folder, "study.zip"))
        command = [sys.executable, "-m", "bids_sift", "verify", args.out_dir, archive, "--json", *args.options]
        command += ["--report", args.reports / f"{study}.html"] if args.reports else []
        done = subprocess.run(command, stdout=subprocess.PIPE, text=True)
    if has_answer := done.returncode in (0, 3, 4):
        visit = min(json.loads(done.stdout), key=lambda own: _WORST_FIRST.index(own["answer"]))
        values = {"Sentence": visit["sentence"], "Details": done.stdout.strip(), "Answer": visit["answer"]}
        values["For"] = facts["LastUpdate"]
    else:
        values = {"Sentence": f"bids_sift verify exited with {done.returncode}.", "Answer": "undetermined"}
    for name, value in values.items():
        server.set_metadata(study, f"BidsSift{name}", value)
    print(f"{study}: {values['Answer']}. {values['Sentence']}", flush=True)
    return has_answer


def main() -> int:
    """Verify one study at a time, however many of these scripts a burst of studies starts."""
    parser = argparse.ArgumentParser(description="Verify Orthanc's studies, and store each answer with its study.")
    parser.add_argument("out_dir", type=Path, help="the study's output folder, or a pack")
    parser.add_argument("options", nargs="*", help="after --: options of bids_sift verify")
    parser.add_argument("--study", help="Orthanc's id of the one study to verify")
    parser.add_argument("--url", default="http://127.0.0.1:8042", help="the server (default: %(default)s)")
    parser.add_argument("--reports", type=Path, help="a folder for a page with the pictures of each study")
    args = parser.parse_intermixed_args()
    server = Orthanc(args.url)
    with Path(__file__).open() as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        answered = [verify(server, study, args) for study in ([args.study] if args.study else server.get("/studies"))]
    return int(not all(answered))


if __name__ == "__main__":
    sys.exit(main())
