"""The meter emulator."""
