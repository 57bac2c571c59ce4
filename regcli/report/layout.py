"""The measures of qc.png, in pixels. A batch's index crops its thumbnails out of that sheet."""

CELL = 216
MARGIN = 12
HEADER = 92
COLUMNS = ("Fixed", "Moving", "Warped", "Fixed edges on warped", "Difference after", "Difference before", "Jacobian")
WIDTH = 2 * MARGIN + CELL * len(COLUMNS)
THUMBNAIL_COLUMNS = range(3, 5)
