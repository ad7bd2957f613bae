# Reads a file, which updates its time of access.
# pmbench: times
printf 'contents' >note
checkpoint read
cat note >/dev/null
