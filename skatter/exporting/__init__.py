"""Writing a finished run for others to read: in their tools' formats, and without its small counts."""
