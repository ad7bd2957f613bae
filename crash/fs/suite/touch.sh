# Creates a file, and then sets its times.
# pmbench: times
checkpoint create
: >stamp
checkpoint touch
touch stamp
