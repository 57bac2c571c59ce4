"""Files in, result folder out."""
