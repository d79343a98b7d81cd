"""Stepping a controller that runs on a board, over a serial port."""
