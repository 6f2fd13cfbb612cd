"""From the file of any recorder to one object, an `OpenRecording`, with its channels, units and pauses.

`opening.open_recording` is the way in. It looks the file up in `formats/registry.py`, and then takes one of two paths:

    a recorder's format -> its reader in formats/ -> FileContents -> from_contents.py -> OpenRecording
    parquet or text     -> time_column/ finds the rate and pauses -> from_table.py    -> OpenRecording

Both paths choose channels in `channels.py` and divide at pauses in `pauses.py`; `bad_marks.py` then leaves out what is
marked as bad. `folders.py` searches a folder, and `notes_and_labels.py` tells which of its tables are no recordings.
An array or an `mne.io.Raw` joins the first path through `in_memory.py`. `isolation.py` keeps a reader that may crash
out of this process, and `inspection.py` looks for faults that only the samples show.

Three modules serve a study of many recordings. `non_eeg.py` and `copies.py` find what would make its scores too good,
and `repeats.py` says once what is wrong with many of its files.
"""
