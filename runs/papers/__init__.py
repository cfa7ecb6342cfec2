"""The six papers. Each module has `reproduce(quick, step) -> Report`; see `report`."""

PAPERS = ("herman-conway", "fahroo-ross", "williams", "hall-ross", "ozimek", "san-juan")
