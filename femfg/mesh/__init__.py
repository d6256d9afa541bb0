"""Meshes as plain arrays: from polygons, from Gmsh's files and from other formats."""
