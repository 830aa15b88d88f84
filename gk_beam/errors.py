"""The error for a fault that the user can put right."""


class InputError(ValueError):
    """A file or an option cannot be used. The message is one line that names the cause and, if it can, the fix."""
