"""The tissues that streamlines obey. From CORTEX to LESION they are in a 5TT image's order."""

# FRINGE is the cortex's inner edge, where a voxel is part white matter.
# MIXED is no tissue: it counts them, and marks a place where several meet.
OUTSIDE, CORTEX, DEEP, WHITE, WATER, LESION, FRINGE, MIXED = range(8)
