"""Many fits: chunks, threads and progress. Nothing here knows of any one model."""
