"""`reg series`: the frames of a 4D image, or the visits of one subject, brought into one space."""
