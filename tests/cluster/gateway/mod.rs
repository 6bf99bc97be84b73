//! The gateway over real sockets. Its agreement with HDFS and its clients is tested in `tools/hadoop`.

mod access;
mod console;
pub mod http;
mod transfers;
mod webhdfs;
