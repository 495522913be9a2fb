"""Users' tables to labels."""
