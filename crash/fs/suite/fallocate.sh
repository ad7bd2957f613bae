# Extends a file without writing, and then writes into the new space.
printf 'contents' >area
checkpoint fallocate
fallocate -l 16384 area
checkpoint write
printf 'new data' | dd of=area bs=8 seek=1024 conv=notrunc
