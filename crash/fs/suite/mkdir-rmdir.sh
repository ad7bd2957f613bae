# Creates a directory, and removes it.
checkpoint mkdir
mkdir box
checkpoint rmdir
rmdir box
