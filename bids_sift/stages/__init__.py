"""The Nipype graphs of the participant and group levels, and how they are run."""
