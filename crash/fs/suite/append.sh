# Adds whole words to the end of a file.
printf 'the head' >log
checkpoint append
printf 'and three words that end' >>log
