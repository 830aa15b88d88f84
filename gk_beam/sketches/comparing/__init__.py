"""Two sketches side by side: one method for each state that they can be in."""
