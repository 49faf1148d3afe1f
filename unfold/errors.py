"""The exception for mistakes a user can put right."""


class InputError(ValueError):
    """Data, a file or a setting cannot be used. The message names the cause and the fix."""
