"""A reader for each family of recorders' files. Each ends in a `Stored`, and knows nothing of what is wanted."""
