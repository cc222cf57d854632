"""From a file or a data frame to a `Grid`: its cells under their headers."""
