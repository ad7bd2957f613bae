# Cuts a file of three blocks within the first.
head -c 12288 /dev/zero | tr '\0' o >long
checkpoint truncate
truncate -s 1000 long
