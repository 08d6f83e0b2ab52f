"""Normal families whose time and stored draws are linear in the number of columns."""
