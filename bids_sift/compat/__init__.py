"""All that is kept only for programs written against earlier releases. Live code imports nothing from here."""
