"""A sketch as bytes: the checked fields, and the frame around them."""
