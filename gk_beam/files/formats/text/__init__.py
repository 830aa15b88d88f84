"""The formats that are text, and the decoding and guessing that they need."""
