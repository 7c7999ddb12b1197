"""Read tables from files, archives and DataFrames. A `Schema` describes the wanted columns."""
