"""The two Nipype graphs, and their memory estimates."""
