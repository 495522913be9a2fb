"""An image file to a prepared scan."""
