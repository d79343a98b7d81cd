"""The plant, the real-valued controller and the loop that they form, as data in floats."""
