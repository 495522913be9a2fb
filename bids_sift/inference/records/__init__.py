"""What the scanner and the tables recorded, as a third witness beside keypoints and edges."""
