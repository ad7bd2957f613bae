# Renames a file to a name that is longer than a cache line.
printf 'contents' >short
checkpoint rename
mv short a-name-that-goes-on-until-it-has-left-its-first-cache-line-and-ends-in-the-midst-of-a-word
