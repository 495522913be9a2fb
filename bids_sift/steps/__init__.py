"""What nodes and commands do, as plain functions."""
