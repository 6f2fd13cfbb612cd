"""`bihemi kaggle train`: starting a run on Kaggle's GPUs, waiting for it, and storing what it made."""
