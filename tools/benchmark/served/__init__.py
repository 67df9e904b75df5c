"""The cases that time real servers, as a caller sees them."""
