"""What a host keeps on disk. docs/storage.md is the manual."""
