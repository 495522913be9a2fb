"""From a volume to keypoints: scale space, detection, orientation, descriptors and file formats."""
