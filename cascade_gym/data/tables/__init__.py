"""Tables from files, archives and DataFrames. A `Schema` tells them which columns are wanted."""
