# Renames a file over another.
printf 'outdated' >current
printf 'improved' >draft
checkpoint rename
mv draft current
