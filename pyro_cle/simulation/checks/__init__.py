"""Whether a simulation can be trusted: its step, and its numbers of molecules."""
