# Creates a file, and writes a line whose length is no multiple of 8.
checkpoint create
: >greeting
checkpoint write
echo HelloWorld >>greeting
