//! The ReckonFS datanode: a block store that audits and repairs itself.
