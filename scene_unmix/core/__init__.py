"""What every part needs: notes, text, windows, dates and files."""
