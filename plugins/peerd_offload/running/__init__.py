"""Running a program in two parts."""
