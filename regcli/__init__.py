"""Medical image registration."""
