# Removes a file, which updates two times of its directory.
# pmbench: times
mkdir box
: >box/item
checkpoint unlink
rm box/item
