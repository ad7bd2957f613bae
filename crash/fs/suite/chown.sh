# Changes the owner and the group of a file at once.
printf 'contents' >note
checkpoint chown
chown 1234:5678 note
