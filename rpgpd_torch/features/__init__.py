"""Feature maps shared by the actor and the critic."""
