"""What people look at: pictures of planes, and progress on a terminal."""
