"""Planning, applying and undoing moves. This is the only code that writes in a raw dataset."""
