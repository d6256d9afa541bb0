"""What all readers share: decoding text, optional libraries, and a child process for damage."""
