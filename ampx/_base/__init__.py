"""What every other layer uses: records, statuses, row helpers, the engine and the matrix."""
