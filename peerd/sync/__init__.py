"""Multi-way rendezvous: agents, their groups, and the events they share."""
