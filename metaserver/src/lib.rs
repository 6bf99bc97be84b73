//! The ReckonFS metaserver: namespace buckets and the control group.
