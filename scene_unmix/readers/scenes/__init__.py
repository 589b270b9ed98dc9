"""Any scene as the same labelled array, read one window at a time."""
