//! The async client library of ReckonFS.
