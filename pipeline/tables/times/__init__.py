"""From a grid's time columns to a `Timeline`, and from there to the times of a forecast."""
