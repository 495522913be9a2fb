"""Nearest descriptors in a cohort, and the soft Jaccard index that their votes give."""
