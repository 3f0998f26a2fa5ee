"""Small parts that every layer uses. Nothing here imports another package of SafeMind."""
