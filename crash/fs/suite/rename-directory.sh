# Moves a directory that holds a file into another.
mkdir inner outer
printf 'contents' >inner/note
checkpoint rename
mv inner outer/inner
