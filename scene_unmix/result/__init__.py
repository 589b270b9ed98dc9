"""What a result holds, how it is opened, and what follows from it."""
