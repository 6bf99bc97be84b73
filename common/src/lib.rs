//! Paths, the ring, placement, wire types and connections shared by all of ReckonFS.
