# Creates a symbolic link, whose target's length is no multiple of 8.
printf 'contents' >target
checkpoint symlink
ln -s /mnt/target pointer
