"""From distances and labels to findings, relatives, group predictions and their evaluation."""
