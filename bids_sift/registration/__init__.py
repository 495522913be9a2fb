"""From two keypoint sets to a transform, and from a scan to the atlas."""
