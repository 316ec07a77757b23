"""Bytes on disk: results folders, fields, images and checkpoints."""
