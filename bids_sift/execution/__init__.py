"""Running a graph: workers, plugins, SLURM, resources and progress."""
