"""Case files: reading them, checking them, and running what they describe."""
