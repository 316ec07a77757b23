"""The densities at which scans are usually taken to show a tumour."""

OEDEMA = 0.16  # the outline on T2 and FLAIR
CORE = 0.8  # the outline on T1 with contrast
