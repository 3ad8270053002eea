"""Which steps a signal gets: its units, its starts and searches, and the doubt that is left."""
