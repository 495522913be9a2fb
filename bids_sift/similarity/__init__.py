"""From many keypoint sets to distances: neighbour search, soft Jaccard and pair comparison."""
