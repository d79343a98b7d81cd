"""What results say of themselves, alike in a terminal and in a notebook."""
