"""From the test set to submission.csv."""
