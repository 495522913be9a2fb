"""Thin Nipype interfaces around the functions of ``steps``."""

import os

# Nipype asks a server for its latest version unless these are set before it is used.
os.environ["NIPYPE_NO_ET"] = os.environ["NO_ET"] = "1"
