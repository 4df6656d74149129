"""Resumable work that precedes the fits. Each step is a command of its own, and `auto` in a scan."""
