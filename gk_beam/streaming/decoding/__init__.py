"""Message bytes as rows."""
