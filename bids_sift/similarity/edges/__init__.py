"""Likenesses of scans, the agreement of their edges, and the sketches that find a scan's owner."""
