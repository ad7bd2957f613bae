# Changes the mode of a file.
printf 'contents' >note
checkpoint chmod
chmod 600 note
