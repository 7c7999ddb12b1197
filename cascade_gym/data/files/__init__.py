"""Find a file in a folder or an archive, decompress it and decode its text."""
