"""Block plug-and-play image restoration."""
