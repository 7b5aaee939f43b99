"""One state and one ``step`` a file."""
