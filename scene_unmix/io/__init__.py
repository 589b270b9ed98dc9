"""Readers and writers. All scenes, and all libraries, come back as the same labelled arrays."""
