"""Images in, maps and a report out."""
