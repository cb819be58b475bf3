"""M/EEG sources."""
