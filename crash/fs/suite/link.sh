# Gives a file a second name, and removes the first.
printf 'contents' >first
checkpoint link
ln first second
checkpoint unlink
rm first
