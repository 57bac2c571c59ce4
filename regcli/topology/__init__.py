"""What keeps a deformation from folding space."""
