# Overwrites bytes in the middle of a file, across a word's boundary.
head -c 2048 /dev/zero | tr '\0' o >page
checkpoint overwrite
printf 'changed' | dd of=page bs=7 seek=147 conv=notrunc
