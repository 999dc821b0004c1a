"""The job behind `tdmc.core`: the one loop, on stages that the user wrote."""
