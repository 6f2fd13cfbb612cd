"""Write the user's labelled recordings as a data set in the competition's layout.

`label_table.py` or `annotations.py` gives each recording's labels, `labels.py` turns them into spans that do not
overlap, `excerpts.py` cuts those from the recording, and `dataset.py` puts the data set together.
"""
