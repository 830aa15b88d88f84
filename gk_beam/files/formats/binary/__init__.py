"""The formats that state their own columns and types."""
