"""Message passing, and the prior with its estimates."""
