//! A bare HTTP client, which can also break off, stall and lie.

use serde_json::Value;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    time::timeout,
};

use crate::harness::{Cluster, PATIENCE};

#[derive(Debug)]
pub struct Reply {
    pub status: u16,
    head: String,
    pub body: Vec<u8>,
}

impl Reply {
    /// Reads until the server closes the connection.
    pub async fn read(mut socket: TcpStream) -> Self {
        let mut bytes = Vec::new();
        // A reset after the reply loses nothing that has been read.
        timeout(PATIENCE, socket.read_to_end(&mut bytes))
            .await
            .unwrap()
            .ok();
        let end = bytes
            .windows(4)
            .position(|it| it == b"\r\n\r\n")
            .expect("no reply");
        let body = bytes.split_off(end + 4);
        let head = String::from_utf8(bytes).unwrap();
        let status = head.split(' ').nth(1).unwrap().parse().unwrap();
        Self { status, head, body }
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        let mut fields = self.head.lines().filter_map(|line| line.split_once(": "));
        fields
            .find(|(key, _)| key.eq_ignore_ascii_case(name))
            .map(|(_, value)| value)
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        assert_eq!(self.status, 200, "{}", self.text());
        serde_json::from_slice(&self.body).unwrap()
    }

    /// The message of a refusal, which must have this status and exception.
    #[track_caller]
    pub fn refusal(&self, status: u16, exception: &str) -> String {
        assert_eq!(self.status, status, "{}", self.text());
        let body: Value = serde_json::from_slice(&self.body).unwrap();
        assert_eq!(body["RemoteException"]["exception"], exception);
        body["RemoteException"]["message"]
            .as_str()
            .unwrap()
            .to_owned()
    }
}

#[derive(Clone)]
pub struct Http {
    pub address: String,
    headers: Vec<(&'static str, String)>,
}

impl Http {
    pub fn to(cluster: &Cluster) -> Self {
        let address = cluster.gateway().http_address();
        let headers = vec![("Host", address.clone())];
        Self { address, headers }
    }

    pub fn with(&self, name: &'static str, value: &str) -> Self {
        let mut http = self.clone();
        http.headers.retain(|(key, _)| *key != name);
        http.headers.push((name, value.to_owned()));
        http
    }

    /// Sends the head of `request`, such as `GET /`. HTTP/1.0 makes each reply end with its socket.
    pub async fn begin(&self, request: &str, length: usize) -> TcpStream {
        let headers: String = self
            .headers
            .iter()
            .map(|(key, value)| format!("{key}: {value}\r\n"))
            .collect();
        let head = format!("{request} HTTP/1.0\r\n{headers}Content-Length: {length}\r\n\r\n");
        let mut socket = TcpStream::connect(&self.address).await.unwrap();
        socket.set_nodelay(true).unwrap();
        socket.write_all(head.as_bytes()).await.unwrap();
        socket
    }

    pub async fn send(&self, request: &str, body: &[u8]) -> Reply {
        let mut socket = self.begin(request, body.len()).await;
        socket.write_all(body).await.unwrap();
        Reply::read(socket).await
    }

    pub async fn ask(&self, request: &str) -> Reply {
        self.send(request, b"").await
    }
}

/// A WebHDFS request line, as the superuser of a cluster without secrets.
pub fn op(method: &str, target: &str) -> String {
    format!("{method} /webhdfs/v1{target}&user.name=admin")
}
