"""Many keys at once, for bounded input in the global window."""
