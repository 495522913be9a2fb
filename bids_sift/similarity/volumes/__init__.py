"""Copies of any 3D scan, found by keypoints and confirmed by fine detail, with no atlas."""
