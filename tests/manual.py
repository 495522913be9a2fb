"""The scripts that docs/repairs.md asks its readers to copy."""

import re
import subprocess
import sys
from pathlib import Path

_PAGE = Path(__file__).parents[1] / "docs" / "repairs.md"
APPLY, FOLDS, LEAKS = re.findall(r"```python\n(.*?)```", _PAGE.read_text("utf-8"), re.DOTALL)


def apply_repairs(bids_dir, table):
    return subprocess.run([sys.executable, "-c", APPLY, bids_dir, table], capture_output=True, text=True, check=False)
