"""What every part needs, and no mathematics: arrays, checks, clocks, files and streams."""
