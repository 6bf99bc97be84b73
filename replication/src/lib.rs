//! Many Raft groups on one shared log and one store, for ReckonFS metaservers.
