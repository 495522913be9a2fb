"""Start Orthanc with the recipe, feed it DICOM, and print what it stored. It is run in a network of its own.

Orthanc 1.10 cannot be told an address to listen on, so the only way to keep it to loopback is to have nothing else.
"""

import fcntl
import json
import shlex
import shutil
import socket
import struct
import subprocess
import sys
import time
import urllib.request
from contextlib import suppress
from pathlib import Path

RECIPE = Path(__file__).parents[2] / "workflows/orthanc"
OPENER = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def call(path, data=None, method=None):
    with OPENER.open(urllib.request.Request(f"http://127.0.0.1:8042{path}", data, method=method)) as response:
        return json.loads(response.read() or "null")


def wait_for(get, seconds=600):
    for _ in range(5 * seconds):
        with suppress(OSError):
            if found := get():
                return found
        time.sleep(0.2)
    raise TimeoutError


def answers():
    """The metadata of each study by its patient id, once all have an answer."""
    found = {
        study["PatientMainDicomTags"]["PatientID"]: call(f"/studies/{study['ID']}/metadata?expand")
        | {"ID": study["ID"]}
        for study in call("/studies?expand")
    }
    return all("BidsSiftFor" in own for own in found.values()) and found


def main(program, folder, out_dir, *archives):
    assert [name for _, name in socket.if_nameindex()] == ["lo"]
    with socket.socket() as control:
        fcntl.ioctl(control, 0x8914, struct.pack("16sH22x", b"lo", 1))  # SIOCSIFFLAGS: up
    folder, command = Path(folder), [sys.executable, str(RECIPE / "verify_studies.py"), out_dir]
    config = json.loads((RECIPE / "orthanc.json").read_text())
    config |= {"StableAge": 3, "DicomServerEnabled": False, "RemoteAccessAllowed": False}
    config["BidsSift"]["Command"] = shlex.join([*command, "--reports", str(folder)])
    (folder / "orthanc.json").write_text(json.dumps(config))
    shutil.copy(RECIPE / "on_stable_study.lua", folder)
    with subprocess.Popen([program, folder / "orthanc.json"], cwd=folder, stdout=sys.stderr) as server:
        try:
            version = wait_for(lambda: server.poll() is not None or call("/system"), 60)["Version"]
            for archive in archives:
                call("/instances", Path(archive).read_bytes())
            by_hook = wait_for(answers)
            missed = min(by_hook.values(), key=lambda own: len(own["BidsSiftDetails"]))["ID"]
            for name in ("Answer", "For"):
                call(f"/studies/{missed}/metadata/BidsSift{name}", method="DELETE")
            by_cron = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout.splitlines()
            print(json.dumps({"version": version, "by_hook": by_hook, "by_cron": by_cron, "after": answers()}))
        finally:
            server.terminate()


if __name__ == "__main__":
    main(*sys.argv[1:])
