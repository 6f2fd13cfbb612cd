"""Tables as people and spreadsheets save them: parquet, or delimited text."""
