"""Turns the bytes of messages into validated rows, or into a `MessageError` that becomes a dead letter.

Read `messages.py` first. It has `message_formats.py` parse one message (JSON, .npy or Arrow) as a table, and then picks
and validates its columns as `tables/` does for a file. `batches.py` does the same for many small JSON messages at once,
which is far faster and gives the same rows.
"""
