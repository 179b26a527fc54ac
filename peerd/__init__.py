"""Work together with nearby devices: a tuple space, group lookup and rendezvous."""
