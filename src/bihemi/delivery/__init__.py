"""From trained members to a scored Kaggle submission."""
