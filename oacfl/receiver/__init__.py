"""What the server does with any uplink: detection, screening, groups and the guard."""
