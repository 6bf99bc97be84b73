//! The address to advertise when a server listens on all of them.

use std::net::{IpAddr, SocketAddr, UdpSocket};

use reckonfs_common::{address::Address, net::resolve};

/// The entry of `others` that is this server, or else the local address that leads to them, or
/// else the host's name.
pub async fn guess(listen: &Address, others: &[Address]) -> Option<Address> {
    let mut routed = None;
    for other in others {
        for remote in resolve(other).await.unwrap_or_default() {
            let local = local_ip_towards(remote).filter(|ip| ip.is_ipv4() || listen.host() == "::");
            if local == Some(remote.ip()) && remote.port() == listen.port() {
                return Some(other.clone());
            }
            routed = routed.or(local);
        }
    }
    if let Some(ip) = routed {
        return Some(SocketAddr::new(ip, listen.port()).into());
    }
    let system = rustix::system::uname();
    let named = Address::parse_with_port(system.nodename().to_str().ok()?, listen.port()).ok()?;
    resolve(&named).await.is_ok().then_some(named)
}

/// Connecting a UDP socket picks a route, and sends nothing.
fn local_ip_towards(remote: SocketAddr) -> Option<IpAddr> {
    let any = if remote.is_ipv4() {
        "0.0.0.0:0"
    } else {
        "[::]:0"
    };
    let socket = UdpSocket::bind(any).ok()?;
    socket.connect(remote).ok()?;
    Some(socket.local_addr().ok()?.ip())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_server_finds_itself_in_the_list_or_takes_the_route_to_it() {
        let others = Address::parse_list("127.0.0.1:1,localhost:2").unwrap();
        for (listen, expected) in [("0.0.0.0:2", "localhost:2"), ("0.0.0.0:3", "127.0.0.1:3")] {
            let guessed = guess(&listen.parse().unwrap(), &others).await;
            assert_eq!(guessed.unwrap().to_string(), expected);
        }
    }
}
