"""What a job farm needs beside leases: where results go, acks that wait, and ops on a group's jobs."""
