"""Names and facts of Kaggle's side. The kernel script repeats the first two, since it can import nothing of ours."""

COMPETITION = "hms-harmful-brain-activity-classification"
DATASET = "bihemi-members"
KERNEL = "bihemi-inference"
SUMMARY_FILE = "bihemi-run.json"

HIDDEN_ROWS = 2_640
MOST_HOURS = 9.0
DEFAULT_HOURS = 8.5
# Inferred from the Colab image on which Kaggle's is built.
IMAGE_VERSIONS = {
    "numpy": "2.0.2",
    "scipy": "1.16.3",
    "polars": "1.35.2",
    "numba": "0.60.0",
    "timm": "1.0.26",
    "safetensors": "0.7.0",
}
