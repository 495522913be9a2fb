"""BIDS in, derivatives out: discovery, images, masks and label tables."""
