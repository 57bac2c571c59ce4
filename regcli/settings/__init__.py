"""The preset schema. It imports no numerical code, so a preset is checked in milliseconds."""
