//! WebHDFS and the web console for ReckonFS.
