//! Hadoop RPC, version 9: a login, and then many calls at once on one connection.
//!
//! A call that has begun runs to its end, even if its caller leaves. Start with `connection.rs`.

mod connection;
mod digest;
mod frame;
mod login;

use std::{sync::Arc, time::Duration};

use futures::FutureExt;
use reckonfs_common::{
    ErrorKind, Result,
    net::{limits::MAX_HANDSHAKE_BYTES, lobby::Conversation},
};
use tokio::{
    io::{AsyncWriteExt, copy, sink},
    net::{TcpStream, tcp::OwnedReadHalf},
    time::timeout,
};

use super::{inlet::Inlet, namenode::Namenode};
use crate::hadoop::exception::{Class, Exception};

const FIRST_CALL_WAIT: Duration = Duration::from_millis(200);
const FAREWELL_TIMEOUT: Duration = Duration::from_secs(2);

pub(super) async fn greet(namenode: Arc<Namenode>, socket: TcpStream) -> Result<Conversation> {
    let (peer, local) = (socket.peer_addr()?, socket.local_addr()?);
    let (reader, mut writer) = socket.into_split();
    let mut inlet = Inlet::new(reader);
    let login = async {
        let bearer = login::identify(&namenode.security, &mut inlet, &mut writer).await?;
        namenode.clone().admit(bearer, peer, local)
    };
    match login.await {
        Ok(caller) => Ok(connection::serve(caller, inlet, writer).boxed()),
        Err(exception) => {
            if matches!(
                exception.class,
                Class::AccessControl | Class::InvalidToken | Class::Unauthenticated
            ) {
                namenode
                    .cluster
                    .note_refusal(peer.ip(), "hdfs", &exception.message);
            }
            let mut words = refuse_waiting_call(&mut inlet, &exception)
                .await
                .unwrap_or_default();
            words.extend(frame::fatal(&exception));
            if let Ok(socket) = inlet.socket.reunite(writer) {
                say_last(socket, &words).await;
            }
            Err(ErrorKind::Unauthenticated.because(exception.message))
        }
    }
}

/// Some clients show their user only the reply to a call, and try again for minutes without one.
async fn refuse_waiting_call(
    inlet: &mut Inlet<OwnedReadHalf>,
    exception: &Exception,
) -> Option<Vec<u8>> {
    let waiting = timeout(
        FIRST_CALL_WAIT,
        inlet.next(frame::measure, MAX_HANDSHAKE_BYTES),
    );
    let (header, _) = frame::open(waiting.await.ok()?.ok()??).ok()?;
    (header.id >= 0).then(|| frame::reply(header, &Err(exception.clone())))
}

/// Reads on for a moment, since closing with bytes unread could destroy the words on their way.
pub(super) async fn say_last(mut socket: TcpStream, words: &[u8]) {
    let farewell = async {
        socket.write_all(words).await?;
        socket.shutdown().await?;
        copy(&mut socket, &mut sink()).await
    };
    let _ = timeout(FAREWELL_TIMEOUT, farewell).await;
}
