"""At least once on the DirectRunner, whose state is in memory: its reader, and what each message still waits for."""
