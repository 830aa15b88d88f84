"""Where results go. Each is stored before its bundle ends, and so before its messages are acknowledged."""
