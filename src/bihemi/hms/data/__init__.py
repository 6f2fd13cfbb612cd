"""From raw files to windows: labels, folds, the metric, electrodes, the cache."""
