"""Reading and writing the files of meshes."""
