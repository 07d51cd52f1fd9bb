"""What the nodes and the server do about the radio path: scheduling, power and beamforming."""
