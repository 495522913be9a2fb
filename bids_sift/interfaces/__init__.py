"""Nipype interfaces, and the jobs that they run."""
