"""Finding a file in a folder or an archive, and reading its text, whatever it holds."""
