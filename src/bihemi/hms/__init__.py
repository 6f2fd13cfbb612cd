"""The competition: from its files to a submission."""
