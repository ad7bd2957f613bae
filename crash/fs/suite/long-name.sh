# Creates a file whose name is longer than a cache line and no multiple of 4, and writes to it.
name=a-name-that-goes-on-until-it-has-left-its-first-cache-line-behind-and-ends-within-this-word
checkpoint create
: >"$name"
checkpoint write
printf 'contents' >>"$name"
