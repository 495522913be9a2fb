"""From the evidence on two scans to a verdict."""
