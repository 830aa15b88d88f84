"""The stages that keep a sketch for each key and window, and decide when it gives a result."""
