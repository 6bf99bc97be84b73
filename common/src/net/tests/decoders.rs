use futures::executor::block_on;

use super::{handshake::Hello, rpc::RequestHeader, *};
use crate::{
    fuzz, pins,
    wire::{audit::*, cluster::*, control::*, ledger::*, membership::*, namespace::*},
};

type Decoder = fn(&[u8]) -> bool;

macro_rules! decoders {
    ($($type:ty),* $(,)?) => {
        vec![$((fuzz::samples::<$type>(), fuzz::round_trips::<$type> as Decoder)),*]
    };
}

fn handshakes() -> (Vec<Vec<u8>>, Decoder) {
    let frame = |body: &Vec<u8>| {
        let hello: Hello = postcard::from_bytes(body).unwrap();
        let mut bytes = Vec::new();
        block_on(handshake::send(&mut bytes, &hello)).unwrap();
        bytes
    };
    let samples = fuzz::samples::<Hello>().iter().map(frame).collect();
    (samples, |mut bytes| {
        block_on(handshake::receive::<Hello>(&mut bytes)).is_ok()
    })
}

/// An input's first byte chooses the kind of message.
#[test]
fn fuzz_wire() {
    let mut kinds = decoders![
        RequestHeader,
        AuditServiceRequest,
        AuditServiceResponse,
        ClusterServiceRequest,
        ClusterServiceResponse,
        ControlServiceRequest,
        ControlServiceResponse,
        LedgerServiceRequest,
        LedgerServiceResponse,
        MembershipServiceRequest,
        MembershipServiceResponse,
        NamespaceServiceRequest,
        NamespaceServiceResponse,
    ];
    kinds.push(handshakes());
    let samples = kinds.iter().zip(0u8..).flat_map(|((samples, _), kind)| {
        samples
            .iter()
            .map(move |sample| [&[kind], &sample[..]].concat())
    });
    fuzz::run(samples, |bytes| match bytes {
        [kind, message @ ..] => kinds[usize::from(*kind) % kinds.len()].1(message),
        [] => false,
    });
}

#[test]
fn the_handshake_and_the_envelopes_are_pinned() {
    pins::hold::<Hello>("hello");
    pins::hold::<crate::Result<()>>("hello-answer");
    pins::hold::<(RequestHeader, super::rpc::Reply<()>)>("call-envelopes");
}
