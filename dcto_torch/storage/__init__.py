"""The archive and its migrations, atomic writing, and digests of code and files. All take plain data."""
