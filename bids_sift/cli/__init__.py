"""The command line. Modules here import heavy libraries late, inside the command that needs them."""
