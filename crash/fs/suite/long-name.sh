# Creates a file whose name is longer than a cache line, and writes to it.
name=a-name-that-goes-on-until-it-has-left-its-first-cache-line-far-behind-it-now
checkpoint create
: >"$name"
checkpoint write
printf 'contents' >>"$name"
