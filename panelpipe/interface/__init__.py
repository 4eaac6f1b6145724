"""What Python and the command line say about options. Importing this loads no scientific library."""
