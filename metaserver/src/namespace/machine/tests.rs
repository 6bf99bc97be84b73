//! Forced orders of events, on machines with no disk.
