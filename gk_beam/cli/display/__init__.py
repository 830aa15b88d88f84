"""What is shown to people: messages, progress, tables and plots."""
