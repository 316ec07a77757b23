"""One file for each command, under the name that the user types.

The first line of each file is the command's line in `femdiff --help`.
"""
