"""A reader for each family of recorders' files. To add a format, write its reader and give it a row in `registry.py`.

A reader takes the file's path and a scratch folder, which lasts while the recording is open. It returns the file's
`FileContents`, and knows nothing of which channels are wanted.
"""
