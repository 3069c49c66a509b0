"""What every stage needs: random streams, memory, atomic files and checks of arguments."""
