"""How far each of the caller's signals can be trusted, from its agreement with the others."""
