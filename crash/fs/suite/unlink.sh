# Removes a file that holds data.
printf 'contents' >note
checkpoint unlink
rm note
